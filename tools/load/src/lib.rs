//! HTTP/2 load generator for a UDR or UDSF.
