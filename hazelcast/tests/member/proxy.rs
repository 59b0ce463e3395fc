//! A relay to the real member that can misbehave.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;

pub const PING: i32 = 0x00_0b_00;
pub const PUT_IF_ABSENT: i32 = 0x01_0e_00;
pub const GET_ALL: i32 = 0x01_23_00;

pub enum Action {
    Pass,
    Swallow,
    HangUp,
    /// Answer with this Hazelcast error code.
    Refuse(i32),
}

/// Asks `decide` about each request, by its kind, and returns the address to connect to.
pub async fn start(decide: impl FnMut(i32) -> Action + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let decide = Arc::new(Mutex::new(decide));
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let decide = decide.clone();
            tokio::spawn(relay(client, move |kind| decide.lock()(kind)));
        }
    });
    address
}

async fn relay(client: TcpStream, decide: impl Fn(i32) -> Action) -> std::io::Result<()> {
    let (mut from_member, mut to_member) = TcpStream::connect(&crate::config().members[0]).await?.into_split();
    let (mut from_client, mut to_client) = client.into_split();
    let (answers, mut outgoing) = mpsc::unbounded_channel();
    let requests = async {
        let mut preamble = [0; 3];
        from_client.read_exact(&mut preamble).await?;
        to_member.write_all(&preamble).await?;
        loop {
            let request = read_message(&mut from_client).await?;
            match decide(i32::from_le_bytes(request[6..10].try_into().unwrap())) {
                Action::Pass => to_member.write_all(&request).await?,
                Action::Swallow => {}
                Action::HangUp => return Ok(()),
                Action::Refuse(code) => answers.send(refusal(&request[10..18], code)).unwrap(),
            }
        }
    };
    let responses = async {
        while answers.send(read_message(&mut from_member).await?).is_ok() {}
        Ok(())
    };
    let writing = async {
        while let Some(answer) = outgoing.recv().await {
            to_client.write_all(&answer).await?;
        }
        Ok(())
    };
    tokio::select! { ended = requests => ended, ended = responses => ended, ended = writing => ended }
}

async fn read_message(stream: &mut (impl AsyncRead + Unpin)) -> std::io::Result<Vec<u8>> {
    let mut message = Vec::new();
    loop {
        let (length, flags) = (stream.read_u32_le().await?, stream.read_u16_le().await?);
        let mut content = vec![0; length as usize - 6];
        stream.read_exact(&mut content).await?;
        message.extend(frame(flags, &content));
        if flags & 0x2000 != 0 {
            return Ok(message);
        }
    }
}

fn refusal(correlation: &[u8], code: i32) -> Vec<u8> {
    let header = frame(0xc000, &[&[0; 4], correlation, &[0]].concat());
    let exception = [frame(0, &code.to_le_bytes()), frame(0, b"Refusal"), frame(0x400, &[])].concat();
    [header, frame(0x1000, &[]).repeat(2), exception, frame(0x800, &[]), frame(0x2800, &[])].concat()
}

fn frame(flags: u16, content: &[u8]) -> Vec<u8> {
    [&(content.len() as u32 + 6).to_le_bytes()[..], &flags.to_le_bytes(), content].concat()
}
