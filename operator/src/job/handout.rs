//! Hands a backup's files to the plugin, which reaches this pod through a port-forward.
//!
//! It listens on the pod's loopback, where no other pod can connect, and answers only a client that begins with the token
//! whose digest is in the task. The client asks for nothing: it is sent the manifest and then each file that this lists,
//! as frames. A frame is a tag, a length of four bytes, and so many bytes.

use std::{io, net::Ipv4Addr, pin::pin, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt, BufWriter},
    net::{TcpListener, TcpStream},
    time::timeout,
};

use super::{
    Result, Totals,
    inventory::{self, Inventory},
    store::Store,
};
use crate::manifest::text_digest;

pub const PORT: u16 = 8081;
/// The line of the log that says that the port is open.
pub const READY: &str = "Waiting for the download";
pub type Token = [u8; 32];

/// How long it waits for its client to come, or to read.
const PATIENCE: Duration = Duration::from_secs(300);
const MAX_FRAME: usize = 1 << 20;
const DATA: u8 = b'd';
const END: u8 = b'e';
const FAILURE: u8 = b'f';

pub async fn run(store: &Store, token_digest: &str) -> Result<Totals> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, PORT)).await;
    let listener = listener.map_err(|error| format!("cannot listen on port {PORT}: {error}"))?;
    println!("{READY}");
    serve(store, listener, token_digest).await
}

pub async fn serve(store: &Store, listener: TcpListener, token_digest: &str) -> Result<Totals> {
    let client = timeout(PATIENCE, admit(listener, token_digest)).await;
    let mut client = BufWriter::new(client.ok().flatten().ok_or("nobody came for the files")?);
    let outcome = send_all(store, &mut client).await;
    if let Err(cause) = &outcome {
        send(&mut client, FAILURE, cause.as_bytes()).await?;
    }
    // The port-forward ends with this process, and would drop what is still on its way.
    let _ = timeout(PATIENCE, client.read_u8()).await;
    outcome
}

async fn admit(listener: TcpListener, token_digest: &str) -> Option<TcpStream> {
    let check = async |mut socket: TcpStream| {
        let mut token = Token::default();
        timeout(Duration::from_secs(10), socket.read_exact(&mut token)).await.ok()?.ok()?;
        (text_digest(token) == token_digest).then_some(socket)
    };
    let sockets = stream::unfold(listener, async |listener| Some((listener.accept().await.ok()?.0, listener)));
    pin!(sockets.map(check).buffer_unordered(16).filter_map(std::future::ready)).next().await
}

async fn send_all(store: &Store, client: &mut BufWriter<TcpStream>) -> Result<Totals> {
    let manifest = store.read_small(inventory::FILE).await?;
    let inventory = Inventory::parse(&manifest)?;
    send(client, DATA, &manifest).await?;
    send(client, END, b"\n").await?;
    for shard in &inventory.shards {
        let mut chunks = pin!(store.read(&shard.file).await?);
        while let Some(chunk) = chunks.try_next().await? {
            send(client, DATA, &chunk).await?;
        }
        send(client, END, b"\n").await?;
    }
    Ok(inventory.totals())
}

async fn send(client: &mut BufWriter<TcpStream>, tag: u8, bytes: &[u8]) -> Result<()> {
    let write = async {
        for part in bytes.chunks(MAX_FRAME) {
            client.write_u8(tag).await?;
            client.write_u32(part.len() as u32).await?;
            client.write_all(part).await?;
        }
        client.flush().await
    };
    let written = timeout(PATIENCE, write).await.unwrap_or(Err(io::ErrorKind::TimedOut.into()));
    written.map_err(|error| format!("the download broke off: {error}"))
}

/// The client's side: the next bytes of a file, or `None` at its end.
pub async fn receive(server: &mut (impl AsyncRead + Unpin)) -> Result<Option<Vec<u8>>> {
    let read = async {
        let (tag, length) = (server.read_u8().await?, server.read_u32().await? as usize);
        if length > MAX_FRAME || ![DATA, END, FAILURE].contains(&tag) {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let mut bytes = vec![0; length];
        server.read_exact(&mut bytes).await.map(|_| (tag, bytes))
    };
    match timeout(PATIENCE, read).await.unwrap_or(Err(io::ErrorKind::TimedOut.into())) {
        Ok((DATA, bytes)) => Ok(Some(bytes)),
        Ok((END, _)) => Ok(None),
        Ok((_, cause)) => Err(String::from_utf8_lossy(&cause).replace(char::is_control, " ")),
        Err(error) => Err(format!("the download broke off: {error}")),
    }
}
