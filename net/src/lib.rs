//! HTTP/2 server engine, thread-per-core workers, TLS and the outbound client.
