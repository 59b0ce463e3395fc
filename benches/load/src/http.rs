//! As little of an HTTP/1.1 client as will do: requests are written out beforehand, and only the status is read.

use std::net::SocketAddr;

use anyhow::{Context, ensure};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

pub struct Connection {
    stream: TcpStream,
    reply: Vec<u8>,
}

impl Connection {
    pub async fn open(address: SocketAddr) -> anyhow::Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(Self {
            stream,
            reply: Vec::with_capacity(1024),
        })
    }

    /// The answer's status. No answer that the benchmark expects has a body.
    pub async fn send(&mut self, request: &str) -> anyhow::Result<u16> {
        self.stream.write_all(request.as_bytes()).await?;
        self.reply.clear();
        loop {
            ensure!(
                self.stream.read_buf(&mut self.reply).await? > 0,
                "the server hung up"
            );
            if self.reply.ends_with(b"\r\n\r\n") {
                return Ok(str::from_utf8(
                    self.reply.get(9..12).context("the answer has no status")?,
                )?
                .parse()?);
            }
            ensure!(
                !self.reply.windows(4).any(|bytes| bytes == b"\r\n\r\n"),
                "unexpected: {}",
                self.last_reply()
            );
        }
    }

    pub async fn expect(&mut self, status: u16, request: &str) -> anyhow::Result<()> {
        ensure!(
            self.send(request).await? == status,
            "expected {status}, but got {}",
            self.last_reply()
        );
        Ok(())
    }

    pub fn last_reply(&self) -> String {
        String::from_utf8_lossy(&self.reply).into()
    }
}

pub fn check(token: &str) -> String {
    format!("GET /v1/check HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {token}\r\n\r\n")
}

pub fn push(event: &str) -> String {
    let head =
        "POST /v1/events/idp HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/secevent+jwt";
    format!("{head}\r\nContent-Length: {}\r\n\r\n{event}", event.len())
}

pub const SYNC: &str = "POST /v1/sync HTTP/1.1\r\nHost: localhost\r\nContent-Length: 0\r\n\r\n";
