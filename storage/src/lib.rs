//! Sharded, durable key-value store: commit log, overlay and LMDB.
