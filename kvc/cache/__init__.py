"""The paged cache: a pool of blocks, and a block table for each sequence, layer and head."""
