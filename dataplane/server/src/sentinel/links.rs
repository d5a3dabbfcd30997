//! A sentinel's connections, each a task on the main thread.

use std::{collections::HashMap, convert::Infallible, io};

use parking_lot::Mutex;
use redshank_config::HostPort;
use redshank_resp::encode_request;
use redshank_sentinel::{Credentials, LinkId, LinkKind};
use tokio::{sync::mpsc, task::AbortHandle};

use super::Driver;
use crate::net::Access;

const MAX_COMPLAINTS: usize = 1024;

/// The machine bounds what it queues, and closes a link that does not take it.
type Outgoing = mpsc::UnboundedSender<Vec<u8>>;

#[derive(Default)]
pub struct Links {
    open: Mutex<HashMap<LinkId, (Outgoing, AbortHandle)>>,
    /// What was last logged about each address, so that a lasting fault is logged once.
    complaints: Mutex<HashMap<String, String>>,
}

impl Links {
    pub fn open(&self, driver: &'static Driver, link: LinkId, kind: LinkKind, to: HostPort, mut login: Credentials) {
        let (settings, (outgoing, requests)) = (driver.runtime.engine.settings(), mpsc::unbounded_channel());
        // Sentinels share a password unless told otherwise, and so do all the members of a deployment.
        if login.password.is_empty() && settings.is_managed() {
            login = driver.net.own_access().login;
        } else if login.password.is_empty() && kind == LinkKind::Sentinel {
            login = Credentials { password: settings.requirepass.clone(), ..Credentials::default() };
        }
        let task = driver.runtime.control.spawn(async move {
            let Err(_closed) = run(driver, link, &to, login, requests).await;
            driver.with(|machine| machine.link_closed(link));
        });
        self.open.lock().insert(link, (outgoing, task.abort_handle()));
    }

    pub fn close(&self, link: LinkId) {
        self.open.lock().remove(&link).into_iter().for_each(|(_, task)| task.abort());
    }

    pub fn send(&self, link: LinkId, words: &[String]) {
        let mut request = Vec::new();
        encode_request(&mut request, words.iter());
        // A link that has just broken is about to be reported as closed.
        let _ = self.open.lock().get(&link).map(|(outgoing, _)| outgoing.send(request));
    }

    fn complain(&self, to: &HostPort, fault: Option<String>) {
        let mut complaints = self.complaints.lock();
        let Some(fault) = fault else { return drop(complaints.remove(&to.to_string())) };
        if complaints.len() >= MAX_COMPLAINTS {
            complaints.clear();
        }
        if complaints.insert(to.to_string(), fault.clone()).as_ref() != Some(&fault) {
            tracing::info!("A link to {to} failed: {fault}");
        }
    }
}

async fn run(
    driver: &'static Driver,
    link: LinkId,
    to: &HostPort,
    login: Credentials,
    mut requests: mpsc::UnboundedReceiver<Vec<u8>>,
) -> io::Result<Infallible> {
    let access = Access { login, tls: driver.net.tls.client_config() };
    let connection = driver.net.to_peer(&to.host, to.port, access).with_optional_login().connect().await;
    let fault = match &connection {
        Ok(connection) => connection.login_error.as_ref().map(ToString::to_string),
        Err(error) => Some(error.to_string()),
    };
    driver.links.complain(to, fault);
    let (mut connection, mut batch) = (connection?, Vec::new());
    driver.with(|machine| machine.link_opened(link, connection.own_ip, connection.remote_ip));
    loop {
        tokio::select! {
            biased;
            count = requests.recv_many(&mut batch, usize::MAX) => match count {
                0 => return Err(io::ErrorKind::ConnectionAborted.into()),
                _ => connection.send(&std::mem::take(&mut batch).concat()).await?,
            },
            answer = connection.read() => {
                let answer = answer?;
                driver.with(|machine| machine.answered(link, answer));
            }
        }
    }
}
