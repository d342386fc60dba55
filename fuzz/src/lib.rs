//! The fuzz targets' checks. `tests/reliability` runs them too, on seeded inputs.

pub mod checks;

use loona_hpack::Decoder as OtherDecoder;
