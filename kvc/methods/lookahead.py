from kvc.methods.kvcompress import KVCompress as KVCLookahead
