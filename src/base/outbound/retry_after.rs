//! How long a peer asks to be left alone (RFC 9110 §10.2.3).

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::Response;
use http::header::RETRY_AFTER;

/// A longer time is cut to this, so that one wrong answer cannot silence nudra for good.
const RETRY_AFTER_MAX: Duration = Duration::from_secs(3600);

/// The header holds seconds or a date.
pub fn retry_after(response: &Response<Bytes>) -> Option<Duration> {
    let value = response.headers().get(RETRY_AFTER)?.to_str().ok()?.trim();
    let pause = match value.parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        Err(_) => {
            let date = httpdate::parse_http_date(value).ok()?;
            date.duration_since(SystemTime::now()).ok()?
        }
    };
    Some(pause.min(RETRY_AFTER_MAX))
}
