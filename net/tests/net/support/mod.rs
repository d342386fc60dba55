pub mod certificates;
pub mod peer;
pub mod service;
pub mod sockets;

/// Seeds for a property test. `NET_TEST_SEEDS` asks for a longer run.
pub fn seeds(default: u64) -> impl Iterator<Item = (u64, fastrand::Rng)> {
    let count = std::env::var("NET_TEST_SEEDS").map_or(default, |count| count.parse().unwrap());
    (0..count).map(|seed| (seed, fastrand::Rng::with_seed(seed)))
}

/// A body whose every byte depends on its place.
pub fn pattern(len: usize) -> Vec<u8> {
    let cycle: Vec<u8> = (0..251).collect();
    let mut body = cycle.repeat(len / cycle.len() + 1);
    body.truncate(len);
    body
}
