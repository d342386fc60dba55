//! Provisioning and operating nudra, through the built binary.

mod admin;
mod backup;
mod cards;
mod configuration;
mod conformance;
mod dumps;
mod field;
mod lines;
mod migration;
mod mistakes;
mod own_settings;
mod pruning;
mod samples;
mod sealing;
mod selections;
mod stored_values;
mod subscribers;
mod support;
mod suspension;
mod swap;
mod tables;
mod transport_keys;
mod workbooks;
