//! Subscribers and profiles.
