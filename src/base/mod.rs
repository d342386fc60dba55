//! What all the rest builds on: JSON, the contract, stored data, messages, settings and the node.
//!
//! It uses no other layer. Within it, a module uses only those declared above it.

pub mod json;

pub mod contract;

pub mod dialect;

pub mod data;

pub mod message;

pub mod settings;

pub mod node;

pub mod outbound;
