//! Turns 3GPP's OpenAPI files into nudra's table of operations.
