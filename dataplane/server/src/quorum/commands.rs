//! QUORUM: the members' messages, and what people and the operator can ask for.

use redshank_engine::{
    Address, Args, Context, Error, Flow, Held, LateReply, Result,
    command::{Category, Command, Flags as F, command, container, family, help},
};
use redshank_quorum::{Epoch, Name, Refusal, Text};
use redshank_resp::Reply;

use super::{Quorum, names, report::Condition, state::State};

const MAX_MESSAGE: usize = 16 * 1024;
/// A forced term is this many epochs ahead, so that no member which is away can have a later one.
const FORCED_LEAP: u64 = 1_000_000;

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum ChangeError {
    #[error("this server has `durability async`")]
    Off,
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("no majority has confirmed the change, which may yet take effect")]
    Unconfirmed,
    #[error("this server is no primary; promote it first")]
    NotChosen,
    #[error("this server has a majority")]
    Serving,
    #[error("a majority may yet answer")]
    NotLost,
    #[error("this server is loading, or copying a member that has more; try again")]
    Behind,
    #[error("no other server has been in touch; make one a replica of this one first")]
    Alone,
}

pub fn commands() -> Vec<Command> {
    let admin = F::ADMIN | F::NOSCRIPT;
    let (talk, change) = (admin | F::ANYTIME | F::FAST | F::ALLOW_BUSY, admin | F::STALE | F::NO_MULTI | F::EVERYTHING);
    let commands = [
        container("quorum").about("Shows and changes the members of a shard that has `durability quorum`."),
        command("quorum|admit", 3, change, admit)
            .takes("<address>")
            .about("Lets a member that was removed count again once it has synced."),
        command("quorum|call", 3, talk | F::NO_MULTI, call)
            .takes("<message>")
            .about("Carries a primary's message to another member."),
        command("quorum|force", 2, change | F::DESTRUCTIVE, force)
            .about("Has a primary go on without its majority. This can lose acknowledged writes."),
        command("quorum|forget", 2, change | F::DESTRUCTIVE, forget)
            .about("Leaves the quorum, so that any primary may replace the data."),
        help("quorum|help"),
        command("quorum|members", 2, talk, members).about("Lists the members, and those that were removed."),
        command("quorum|remove", 3, change, remove).takes("<address>").about("Removes a member for good."),
        command("quorum|report", 3, talk | F::NO_MULTI, report)
            .takes("<message>")
            .about("Carries a member's message to its primary."),
    ];
    family("server", Category::empty(), commands)
}

fn quorum(cx: &Context) -> Result<&'static Quorum> {
    Some(cx.owner::<Quorum>()).filter(|_| cx.engine.settings().has_quorum()).ok_or_else(|| Error::new(ChangeError::Off))
}

fn message<T: Text>(cx: &Context, mut args: Args) -> Result<(&'static Quorum, T)> {
    let (quorum, text) = (quorum(cx)?, args.bytes()?);
    let message = Some(text).filter(|text| text.len() <= MAX_MESSAGE).and_then(T::from_text).ok_or(Error::SYNTAX)?;
    cx.session.peer.mark_as_link();
    quorum.net.members.note_no_sentinel(cx.session.peer.id);
    if let Address::Tcp(local) = cx.session.peer.endpoints.local {
        quorum.state.lock().learn_name(&cx.engine.settings(), Some(local.ip()));
    }
    Ok((quorum, message))
}

fn write_message(out: &mut Reply, message: Option<impl Text>) {
    match message {
        Some(message) => out.bulk(message.to_text()),
        None => out.null(),
    }
}

/// The engine has lost any lease that the call ends before the answer is made. A promise is answered once it is saved.
fn call(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let (quorum, (call, end)) = message(cx, args)?;
    quorum.with(|state| state.hear_call(&call, end));
    match quorum.with(State::report) {
        Some(report) => write_message(out, Some(report)),
        None => cx.then(Flow::Await(Box::pin(async {
            let _ = quorum.saver.until_tried(quorum.saver.latest()).await;
            Box::new(|out: &mut Reply| write_message(out, quorum.with(State::report))) as LateReply
        }))),
    }
    Ok(())
}

fn report(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let (quorum, report) = message(cx, args)?;
    let call = quorum.with(|state| {
        state.hear_report(report);
        state.call()
    });
    write_message(out, call);
    Ok(())
}

fn members(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let members = quorum(cx)?.members();
    out.array(members.len());
    for (Name(name), standing) in members {
        out.map(2);
        out.named("name").bulk(&*name);
        out.named("state").bulk(standing.name());
    }
    Ok(())
}

fn name(mut args: Args) -> Result<Name> {
    let address = str::from_utf8(args.bytes()?).ok().and_then(names::address_of);
    address.map(|it| names::name_of(&it)).ok_or(Error::fixed("ERR A member is named as HOST:PORT"))
}

fn remove(cx: &mut Context, args: Args, _: &mut Reply) -> Result {
    let name = name(args)?;
    amend(cx, |member| member.removal_of(&name))
}

fn admit(cx: &mut Context, args: Args, _: &mut Reply) -> Result {
    let name = name(args)?;
    amend(cx, |member| member.pardon_of(&name))
}

type Amendment = Result<redshank_quorum::Charter, Refusal>;

fn amend(cx: &mut Context, change: impl FnOnce(&redshank_quorum::Member) -> Amendment) -> Result {
    let quorum = quorum(cx)?;
    quorum.amend(&mut cx.held(), change).map_err(Error::new)?;
    let commits = quorum.commits();
    quorum.runtime.reply_after(cx, async { commits.await.then_some(()).ok_or(Error::new(ChangeError::Unconfirmed)) });
    Ok(())
}

fn force(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    quorum(cx)?.force(false).map_err(Error::new)?;
    out.status("OK Writes that were acknowledged may be lost");
    Ok(())
}

fn forget(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    quorum(cx)?.forget(&mut cx.held());
    out.ok();
    Ok(())
}

impl Quorum {
    fn amend(
        &self,
        held: &mut Held,
        change: impl FnOnce(&redshank_quorum::Member) -> Amendment,
    ) -> Result<(), Refusal> {
        let mut state = self.state.lock();
        let charter = self.briefly(&mut state, |state| change(state.voice().ok_or(Refusal::NotServing)?))?;
        self.append(held, &mut state, charter);
        Ok(())
    }

    /// Returns once it is committed that this server is removed, or is not.
    pub async fn set_removed(&self, address: &redshank_config::HostPort, is_removed: bool) -> Result<(), ChangeError> {
        let name = names::name_of(address);
        let change = |held: &mut Held| {
            self.is_on().then_some(()).ok_or(ChangeError::Off)?;
            self.term().ok_or(Refusal::NotServing)?;
            if super::charter(self.engine).is_none_or(|it| it.roster.barred.contains(&name) != is_removed) {
                self.amend(held, |it| if is_removed { it.exclusion_of(&name) } else { it.pardon_of(&name) })?;
            }
            Ok::<_, ChangeError>(self.commits())
        };
        self.runtime.when_exclusive(change).await?.await.then_some(()).ok_or(ChangeError::Unconfirmed)
    }

    /// Leads with this server's data, whatever it lacks.
    pub fn force(&self, only_if_lost: bool) -> Result<(), ChangeError> {
        self.is_on().then_some(()).ok_or(ChangeError::Off)?;
        self.with(|state| {
            match Condition::of(state, state.is_serving()) {
                _ if !state.is_chosen() => return Err(ChangeError::NotChosen),
                Condition::Serving => return Err(ChangeError::Serving),
                condition if only_if_lost && condition != Condition::Lost => return Err(ChangeError::NotLost),
                _ if state.member.identity().name.0.is_empty() => return Err(ChangeError::Alone),
                _ => {}
            }
            let member = state.voice().filter(|member| member.source().is_none()).ok_or(ChangeError::Behind)?;
            member.force(Epoch(member.promised().epoch.0.saturating_add(FORCED_LEAP)));
            state.won = Some((state.member.promised(), None));
            tracing::warn!("Forced to lead without a majority. Writes that were acknowledged may be lost.");
            Ok(())
        })
    }
}
