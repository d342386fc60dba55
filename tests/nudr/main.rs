//! Nudr_DataRepository and Nudr_GroupIDmap, as consumers and the operator see them.

mod application_data;
mod bad_input;
mod caching;
mod callback_schemas;
mod consumers;
mod delivery;
mod documents;
mod filters;
mod groups;
mod identities;
mod known_targets;
mod monitored_answers;
mod nf_groups;
mod notification_model;
mod notifications;
mod older_peers;
mod patches;
mod policy_notifications;
mod provisioning;
mod subscriptions;
mod udr;
mod views;
mod writes;
