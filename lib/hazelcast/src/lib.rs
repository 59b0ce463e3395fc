//! A small Hazelcast client: the map operations that Rescind needs, on plain strings.
//!
//! It speaks the Open Binary Client Protocol. A *member* is one server of the cluster. Keys are
//! hashed to *partitions*, and each partition has one member as its owner. The client keeps one
//! pipelined connection to each member, and sends each call to the owner of its key.
//!
//! ```no_run
//! # async fn example() -> Result<(), rescind_hazelcast::Error> {
//! use rescind_hazelcast::{Client, Config};
//!
//! let map = Client::new(Config::new(vec!["127.0.0.1:5701".into()])).map("colours");
//! map.put_if_absent("sky", "blue", None).await?;
//! assert_eq!(map.get_together(&["sky"]).await?, [Some("blue".to_owned())]);
//! # Ok(())
//! # }
//! ```

mod client;
mod cluster;
mod config;
mod connection;
mod data;
mod error;
mod frame;
mod limits;
mod map;
mod reply;
mod request;

pub use client::Client;
pub use config::{Config, Credentials};
pub use data::Partitions;
pub use error::Error;
pub use map::Map;
pub use reply::{Cursor, Expiry, MapSettings, Page};

/// The entry for fuzzing: reads `bytes` as a member's stream, and each message in it as every kind of reply.
#[doc(hidden)]
pub fn fuzz_decode(bytes: &[u8]) {
    use tokio_util::codec::Decoder;

    let mut decoder = frame::MessageDecoder::default();
    let mut buffer = bytes::BytesMut::new();
    // Small pieces, so that messages also arrive torn.
    for piece in bytes.chunks(13) {
        buffer.extend_from_slice(piece);
        loop {
            match decoder.decode(&mut buffer) {
                Ok(Some(message)) => reply::read_as_everything(&message),
                Ok(None) => break,
                Err(_) => return,
            }
        }
    }
}
