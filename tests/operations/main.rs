//! Provisioning and operating nudra, through the built binary.

mod admin;
mod backup;
mod cards;
mod conformance;
mod lines;
mod migration;
mod pruning;
mod samples;
mod sealing;
mod subscribers;
mod support;
