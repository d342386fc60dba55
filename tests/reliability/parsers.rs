//! The fuzz targets' checks, on seeded mutations of their starting inputs.

use fastrand::Rng;

use super::*;

fn mutate(input: &mut Vec<u8>, donor: &[u8], rng: &mut Rng) {
    let place = rng.usize(..=input.len());
    let end = input.len().min(place + rng.usize(..4));
    let replacement = match rng.u8(..4) {
        0 => Vec::new(),
        1 => vec![rng.u8(..)],
        2 => vec![*rng.choice(b"%&=/,:\"\\{}[]-\r\n 09").unwrap()],
        _ => donor
            .iter()
            .skip(rng.usize(..donor.len()))
            .take(rng.usize(..24))
            .copied()
            .collect(),
    };
    input.splice(place..end, replacement);
}

fn survives(target: &str, check: fn(&[u8])) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("fuzz/seeds")
        .join(target);
    let starts = Vec::from_iter(
        files_below(&folder)
            .iter()
            .map(|file| fs::read(file).unwrap()),
    );
    for seed in 0..load::size("NUDRA_PARSER_SEEDS", 1500) {
        let mut rng = Rng::with_seed(seed);
        let mut input = rng.choice(&starts).unwrap().clone();
        for _ in 0..rng.u8(..5) {
            mutate(&mut input, rng.choice(&starts).unwrap(), &mut rng);
        }
        let outcome = std::panic::catch_unwind(|| check(&input));
        assert!(outcome.is_ok(), "seed {seed}: {}", input.escape_ascii());
    }
}

macro_rules! targets {
    ($($target:ident),*) => {$(
        #[test]
        fn $target() {
            survives(stringify!($target), checks::$target);
        }
    )*};
}

targets!(
    frames,
    hpack,
    uris,
    multipart,
    patches,
    log_records,
    import_files,
    mongo_messages
);
