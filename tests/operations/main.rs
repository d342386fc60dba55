//! Provisioning and operating nudra, through the built binary.

mod admin;
mod backup;
mod cards;
mod lines;
mod migration;
mod samples;
mod sealing;
mod subscribers;
mod support;
