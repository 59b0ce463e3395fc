//! A relay to the real member that can misbehave.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;

const WELCOME: i32 = 0x00_01_01;
const MEMBERS_EVENT: i32 = 0x00_03_02;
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
    start_editing(decide, |_, _| {}).await
}

/// A relay that poses as a member with no partitions, and leaves no way to reach the one that has them all.
pub async fn start_as_bystander() -> String {
    let member_port: u32 = crate::config().members[0]
        .rsplit(':')
        .next()
        .unwrap()
        .parse()
        .unwrap();
    let announced = frame(0, &member_port.to_le_bytes());
    let edit = move |message: &mut [u8], own_port: u16| match kind_of(message) {
        // The first byte of the member's id.
        WELCOME => message[21] ^= 1,
        MEMBERS_EVENT => {
            let at = message
                .windows(announced.len())
                .position(|bytes| bytes == announced)
                .unwrap();
            message[at + 6..][..2].copy_from_slice(&own_port.to_le_bytes());
        }
        _ => {}
    };
    start_editing(|_| Action::Pass, edit).await
}

async fn start_editing(
    decide: impl FnMut(i32) -> Action + Send + 'static,
    edit: impl Fn(&mut [u8], u16) + Clone + Send + Sync + 'static,
) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let decide = Arc::new(Mutex::new(decide));
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let decide = decide.clone();
            tokio::spawn(relay(client, move |kind| decide.lock()(kind), edit.clone()));
        }
    });
    address
}

async fn relay(
    client: TcpStream,
    decide: impl Fn(i32) -> Action,
    edit: impl Fn(&mut [u8], u16),
) -> std::io::Result<()> {
    let own_port = client.local_addr()?.port();
    let (mut from_member, mut to_member) = TcpStream::connect(&crate::config().members[0])
        .await?
        .into_split();
    let (mut from_client, mut to_client) = client.into_split();
    let (answers, mut outgoing) = mpsc::unbounded_channel();
    let requests = async {
        let mut preamble = [0; 3];
        from_client.read_exact(&mut preamble).await?;
        to_member.write_all(&preamble).await?;
        loop {
            let request = read_message(&mut from_client).await?;
            match decide(kind_of(&request)) {
                Action::Pass => to_member.write_all(&request).await?,
                Action::Swallow => {}
                Action::HangUp => return Ok(()),
                Action::Refuse(code) => answers.send(refusal(&request[10..18], code)).unwrap(),
            }
        }
    };
    let responses = async {
        loop {
            let mut response = read_message(&mut from_member).await?;
            edit(&mut response, own_port);
            answers.send(response).unwrap();
        }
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
        let length = stream.read_u32_le().await?;
        let flags = stream.read_u16_le().await?;
        let mut content = vec![0; length as usize - 6];
        stream.read_exact(&mut content).await?;
        message.extend(frame(flags, &content));
        if flags & 0x2000 != 0 {
            return Ok(message);
        }
    }
}

fn kind_of(message: &[u8]) -> i32 {
    i32::from_le_bytes(message[6..10].try_into().unwrap())
}

fn refusal(correlation: &[u8], code: i32) -> Vec<u8> {
    let header = frame(0xc000, &[&[0; 4], correlation, &[0]].concat());
    let exception = [
        frame(0, &code.to_le_bytes()),
        frame(0, b"Refusal"),
        frame(0x400, &[]),
    ]
    .concat();
    [
        header,
        frame(0x1000, &[]).repeat(2),
        exception,
        frame(0x800, &[]),
        frame(0x2800, &[]),
    ]
    .concat()
}

fn frame(flags: u16, content: &[u8]) -> Vec<u8> {
    [
        &(content.len() as u32 + 6).to_le_bytes()[..],
        &flags.to_le_bytes(),
        content,
    ]
    .concat()
}
