"""The paged cache: a pool of blocks, and a block table for each sequence, layer and head.

Lengths and block tables are on the device. A codec's entries are decoded back into unquantised slots, outside the
step's graph, and a tally on the host counts their bytes (`coding.py`). Contexts share only the blocks that the codec
has finished with.

A method that reads only some blocks keeps their summaries in the pool too, as a second cache with one entry for each
block. At each layer its tokens hand the attention kernels a shorter block table.
"""
