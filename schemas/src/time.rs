//! Instants and durations, and how far clocks may differ.
//!
//! There are two tolerances here, each for a different pair of clocks:
//!
//! - [`LEEWAY`], 60 s, is between another party and Rescind. We cannot set a provider's clock, so a
//!   token's `exp` and `nbf` and an event's time may be off by this much, and records last that much
//!   longer. A time of our own that is further ahead than even this is taken for a broken clock.
//! - [`CLOCK_TOLERANCE`], 2 s, is between Rescind's own hosts and its journal. An undo, and a
//!   projector's recovery, find entries by their time, and count on it. `rescind doctor` reports any
//!   clock that is further off; less cannot be told from rounding and delays.
//!
//! A third, `PROJECTOR_CLOCK_LEAD` in `rescind-blocklist`, concerns only how long a reader waits
//! for a checkpoint. No revocation depends on it.

use std::{
    fmt,
    ops::{Add, Sub},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, de::Error};
use serde_json::Value;

/// How far another party's clock may differ from Rescind's.
pub const LEEWAY: Duration = Duration::from_secs(60);

/// How far the clocks of Rescind's own processes and of its journal may differ.
pub const CLOCK_TOLERANCE: Duration = Duration::from_secs(2);

/// Whole seconds since the Unix epoch: the unit in which events and tokens are compared.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    JsonSchema,
)]
pub struct Seconds(pub i64);

impl Seconds {
    /// Reads a JWT's NumericDate, which may have a fraction.
    pub fn from_claim(value: &Value) -> Option<Self> {
        value.as_f64().map(|seconds| Self(seconds.floor() as i64))
    }

    /// Reads an event's or a login's time as senders write it: seconds or milliseconds, as a number
    /// or as its text; or an RFC 3339 date, as ADFS writes `auth_time`.
    pub fn from_event(value: &Value) -> Option<Self> {
        let number = match value.as_str().map(str::trim) {
            None => value.as_f64()?,
            Some(text) => text.parse::<f64>().ok().or_else(|| seconds_of_date(text))?,
        };
        // As seconds, so large a number would lie beyond the year 5000.
        let seconds = if number > 1e11 {
            number / 1000.0
        } else {
            number
        };
        // Zero is what an unset field serializes to; as a cut-off it would revoke nothing.
        (number > 0.0).then_some(Self(seconds as i64))
    }

    /// The start of that second.
    pub fn millis(self) -> Millis {
        Millis(self.0.saturating_mul(1000))
    }
}

/// A date without a zone is taken for UTC, as ignoring it would let an old login pass for new.
fn seconds_of_date(text: &str) -> Option<f64> {
    let date: Result<jiff::Timestamp, _> = text.parse().or_else(|_| format!("{text}Z").parse());
    Some(date.ok()?.as_second() as f64)
}

/// Milliseconds since the Unix epoch, by our own clocks.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    JsonSchema,
)]
pub struct Millis(pub i64);

impl Millis {
    /// Only the edges call this; the cores are given the time.
    pub fn now() -> Self {
        Self(0)
            + SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default()
    }

    /// The second that it lies in.
    pub fn seconds(self) -> Seconds {
        Seconds(self.0.div_euclid(1000))
    }

    /// How long after `earlier` it is, or zero if it is not after it.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0).try_into().unwrap_or(0))
    }
}

macro_rules! instant {
    ($type:ident, $units:ident, $timestamp:ident) => {
        impl Add<Duration> for $type {
            type Output = Self;
            fn add(self, span: Duration) -> Self {
                Self(
                    self.0
                        .saturating_add(span.$units().try_into().unwrap_or(i64::MAX)),
                )
            }
        }

        impl Sub<Duration> for $type {
            type Output = Self;
            fn sub(self, span: Duration) -> Self {
                Self(
                    self.0
                        .saturating_sub(span.$units().try_into().unwrap_or(i64::MAX)),
                )
            }
        }

        /// RFC 3339, in UTC.
        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match jiff::Timestamp::$timestamp(self.0) {
                    Ok(time) => time.fmt(f),
                    Err(_) => self.0.fmt(f),
                }
            }
        }
    };
}
instant!(Seconds, as_secs, from_second);
instant!(Millis, as_millis, from_millisecond);

impl std::str::FromStr for Millis {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let time: jiff::Timestamp = text
            .parse()
            .map_err(|_| "expected a time such as 2026-01-31T09:30:00Z")?;
        Ok(Self(time.as_millisecond()))
    }
}

/// A positive duration in the configuration, always with its unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub Duration);

impl Span {
    /// For a setting's default. Nothing checks that it is positive.
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    /// As [`Self::seconds`], with days of 24 hours.
    pub const fn days(days: u64) -> Self {
        Self::seconds(days * 86_400)
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Value::deserialize(deserializer)?
            .as_str()
            .map(humantime::parse_duration)
        {
            Some(Ok(span)) if !span.is_zero() && span <= Self::days(36_500).0 => Ok(Self(span)),
            _ => Err(D::Error::custom(
                r#"expected a positive duration with its unit, such as "30s", "28h" or "30d""#,
            )),
        }
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.as_secs() {
            seconds if seconds >= 86_400 => write!(f, "{:.1} days", seconds as f64 / 86_400.0),
            _ => humantime::format_duration(self.0).fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn event_times_in_every_spelling() {
        for value in [
            json!(1_615_304_991),
            json!(1_615_304_991_643_i64),
            json!(1_615_304_991.9),
            json!("1615304991"),
            json!("2021-03-09T15:49:51.643Z"),
            json!("2021-03-09T16:49:51+01:00"),
        ] {
            assert_eq!(
                Seconds::from_event(&value),
                Some(Seconds(1_615_304_991)),
                "{value}"
            );
        }
        for value in [
            json!(0),
            json!(-5),
            json!("soon"),
            json!("NaN"),
            json!("0001-01-01T00:00:00Z"),
            json!(null),
        ] {
            assert_eq!(Seconds::from_event(&value), None, "{value}");
        }
    }

    #[test]
    fn a_duration_needs_its_unit() {
        assert_eq!(
            serde_json::from_value::<Span>(json!("28h")).unwrap(),
            Span::seconds(28 * 3600)
        );
        for value in [
            json!(30),
            json!("30"),
            json!("0s"),
            json!("-1s"),
            json!("99999999999999999999d"),
        ] {
            assert!(serde_json::from_value::<Span>(value).is_err());
        }
    }
}
