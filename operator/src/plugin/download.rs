//! Copies a backup to a local folder. The files get their names only once all have their checksums, and the manifest last.

use std::{
    fs,
    io::{self, Write},
    path::Path,
};

use ring::{
    digest::{Context, SHA256},
    rand::{SystemRandom, generate},
};
use serde_json::json;
use tempfile::NamedTempFile;
use tokio::{
    io::{AsyncWriteExt, BufReader},
    net::TcpStream,
};

use super::{
    Failure, Result, Session,
    errand::{Errand, Image, Running},
    text::{escape, size},
    tunnel::Tunnel,
};
use crate::{
    api::{Redshank, RedshankBackup},
    job::{
        Totals, Work,
        handout::{self, Token},
        inventory::{self, Inventory, Shard},
    },
    manifest::{hex, text_digest},
    names::Names,
};

const MAX_MANIFEST: usize = 8 << 20;

pub(super) async fn run(session: &Session, name: &str, folder: &Path, image: &Image) -> Result {
    if session.common.no_wait {
        return Err("a download needs the plugin until its end, so it cannot take --no-wait".to_owned().into());
    }
    let backup = session.backup(name).await?;
    let place =
        backup.status.as_ref().and_then(|it| it.location.clone()).filter(|_| backup.is(RedshankBackup::COMPLETE));
    let place = place.ok_or(format!("backup {name} is not complete"))?;
    refuse_to_replace(&folder.join(inventory::FILE))?;
    fs::create_dir_all(folder).map_err(unwritten(folder))?;

    let token: Token =
        generate(&SystemRandom::new()).map_err(|_| "there is no source of randomness".to_owned())?.expose();
    let deployment = session.api::<Redshank>().get_opt(&backup.spec.redshank).await?;
    let work = Work::HandOut { token_digest: text_digest(token) };
    let fetch = async |job: &Running| {
        let pod = job.await_line(handout::READY).await?;
        let tunnel = Tunnel::open(session, &Names::of(&backup.metadata), &pod, handout::PORT).await?;
        let socket = TcpStream::connect(tunnel.local).await.map_err(|error| format!("cannot reach {pod}: {error}"))?;
        receive(socket, &token, folder).await
    };
    let Totals { keys, bytes } =
        Errand { place, work, image, deployment: deployment.as_ref() }.run(session, fetch).await?;
    let text =
        format!("Backup {name} is in {}: {keys} keys, {}, with every checksum right", folder.display(), size(bytes));
    session.print(&text, &json!({"backup": name, "folder": folder.to_string_lossy(), "keys": keys, "bytes": bytes}));
    Ok(())
}

fn unwritten(path: &Path) -> impl Fn(io::Error) -> Failure {
    move |error| format!("cannot write {}: {error}", path.display()).into()
}

fn refuse_to_replace(file: &Path) -> Result {
    if file.exists() { Err(format!("{} exists already; name another folder", file.display()).into()) } else { Ok(()) }
}

async fn receive(mut socket: TcpStream, token: &Token, folder: &Path) -> Result<Totals> {
    socket.write_all(token).await.map_err(|error| format!("the download broke off: {error}"))?;
    let (mut server, mut manifest) = (BufReader::new(socket), Vec::new());
    while let Some(bytes) = handout::receive(&mut server).await? {
        manifest.extend(bytes);
        if manifest.len() > MAX_MANIFEST {
            return Err(format!("{} is over 8 MiB", inventory::FILE).into());
        }
    }
    let inventory = Inventory::parse(&manifest)?;
    inventory.shards.iter().try_for_each(|shard| refuse_to_replace(&folder.join(&shard.file)))?;
    let mut files = Vec::new();
    for shard in &inventory.shards {
        files.push((&*shard.file, receive_file(&mut server, shard, folder).await?));
    }
    let mut last = NamedTempFile::new_in(folder).map_err(unwritten(folder))?;
    last.write_all(&manifest).map_err(unwritten(folder))?;
    for (name, file) in files.into_iter().chain([(inventory::FILE, last)]) {
        let path = folder.join(name);
        file.as_file().sync_all().map_err(unwritten(&path))?;
        file.persist_noclobber(&path).map_err(|failure| unwritten(&path)(failure.error))?;
    }
    Ok(inventory.totals())
}

async fn receive_file(server: &mut BufReader<TcpStream>, shard: &Shard, folder: &Path) -> Result<NamedTempFile> {
    let name = escape(shard.file.as_bytes());
    eprintln!("Downloading {name}, {}", size(shard.bytes));
    let (mut file, mut digest) = (NamedTempFile::new_in(folder).map_err(unwritten(folder))?, Context::new(&SHA256));
    while let Some(bytes) = handout::receive(server).await? {
        digest.update(&bytes);
        file.write_all(&bytes).map_err(unwritten(folder))?;
    }
    if hex(digest.finish().as_ref()) != shard.sha256 {
        return Err(format!("{name} is damaged: it does not have the checksum in the manifest").into());
    }
    Ok(file)
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use tokio::{io::AsyncReadExt, net::TcpListener};

    use super::*;
    use crate::job::verify::tests::backup;

    const TOKEN: Token = [7; 32];

    /// A backup of a small and a large file is changed by `spoil`, and then downloaded. Others have tried first.
    async fn download(folder: &Path, spoil: impl FnOnce(&Path)) -> Result<Totals> {
        let (mount, store) = backup([b"", &vec![1; 3 << 20]]).await;
        spoil(&mount.path().join("monday"));
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let (address, digest) = (listener.local_addr().unwrap(), text_digest(TOKEN));
        let clients = async {
            let _silent = TcpStream::connect(address).await.unwrap();
            let mut stranger = TcpStream::connect(address).await.unwrap();
            stranger.write_all(&[8; 32]).await.unwrap();
            assert_eq!(stranger.read(&mut [0]).await.unwrap(), 0);
            receive(TcpStream::connect(address).await.unwrap(), &TOKEN, folder).await
        };
        tokio::join!(handout::serve(&store, listener, &digest), clients).1
    }

    fn names(folder: &Path) -> Vec<String> {
        let mut names =
            Vec::from_iter(fs::read_dir(folder).unwrap().map(|it| it.unwrap().file_name().display().to_string()));
        names.sort();
        names
    }

    #[tokio::test]
    async fn the_holder_of_the_token_gets_every_file() {
        let folder = tempfile::tempdir().unwrap();
        assert_eq!(download(folder.path(), |_| ()).await, Ok(Totals { keys: 2, bytes: 3 << 20 }));
        assert_eq!(names(folder.path()), ["manifest.json", "shard-0.rdb", "shard-1.rdb"]);
        assert!(fs::read(folder.path().join("shard-1.rdb")).unwrap() == vec![1; 3 << 20]);
    }

    #[tokio::test]
    async fn a_damaged_backup_leaves_no_file_and_none_is_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let changed = download(folder.path(), |it| fs::write(it.join("shard-1.rdb"), "other").unwrap()).await;
        assert!(changed.unwrap_err().0.starts_with("shard-1.rdb is damaged"));
        let missing = download(folder.path(), |it| fs::remove_file(it.join("shard-1.rdb")).unwrap()).await;
        assert_eq!(missing.unwrap_err().0, "monday/shard-1.rdb on the volume backups does not exist");
        assert!(names(folder.path()).is_empty());

        fs::write(folder.path().join("shard-1.rdb"), "mine").unwrap();
        assert!(download(folder.path(), |_| ()).await.unwrap_err().0.contains("exists already"));
        assert_eq!(names(folder.path()), ["shard-1.rdb"]);
    }
}
