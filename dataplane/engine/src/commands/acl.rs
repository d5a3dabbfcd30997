//! ACL: defining users and asking about them.

use std::path::PathBuf;

use super::prelude::*;
use crate::{acl::User, random_hex};

pub fn commands() -> Vec<Command> {
    let open = F::NOSCRIPT | F::ANYTIME;
    let (admin, everywhere) = (open | F::ADMIN, "request_policy:all_nodes response_policy:all_succeeded");
    let changing = admin | F::EVERYTHING;
    let commands = [
        container("acl").about("Manages users and their permissions."),
        command("acl|cat", -2, open, cat).takes("[<category>]").about("Lists the categories, or the commands in one."),
        command("acl|deluser", -3, changing | F::DESTRUCTIVE, deluser)
            .tips(everywhere)
            .secrets(|_, index| index > 1)
            .takes("<username>...")
            .about("Deletes users and closes their connections."),
        command("acl|dryrun", -4, admin, dryrun)
            .secrets(|_, index| index > 3)
            .takes("<username> <command> [<arg>]...")
            .about("Tells whether a user may run a command."),
        command("acl|genpass", -2, open, genpass).takes("[<bits:int>]").about("Returns a random password."),
        command("acl|getuser", 3, admin, getuser)
            .secrets(|_, index| index > 1)
            .takes("<username>")
            .about("Describes a user."),
        help("acl|help"),
        command("acl|list", 2, admin, list).about("Returns the rules of every user."),
        command("acl|load", 2, changing, load).about("Replaces the users with those of the ACL file."),
        command("acl|log", -2, admin, log).takes("[<count:int> | RESET]").about("Lists or forgets recent denials."),
        command("acl|save", 2, admin, save).tips(everywhere).about("Writes the users to the ACL file."),
        command("acl|setuser", -3, changing, setuser)
            .tips(everywhere)
            .secrets(|_, index| index > 1)
            .takes("<username> [<rule>]...")
            .about("Creates a user or changes its rules."),
        command("acl|users", 2, admin, users).about("Lists the users."),
        command("acl|whoami", 2, open, whoami).about("Returns the connection's user."),
    ];
    family("server", Category::empty(), commands)
}

fn whoami(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    out.bulk(&cx.session.account.name);
    Ok(())
}

fn users(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    out.bulks(cx.engine.acl.accounts().iter().map(|account| &account.name));
    Ok(())
}

fn list(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    out.bulks(cx.engine.acl.describe().iter().map(|user| [b"user ", &user[..]].concat()));
    Ok(())
}

fn cat(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let name = args.next();
    args.end().map_err(|_| cx.bad_subcommand())?;
    let names: Vec<String> = match name {
        None => Category::all().iter_names().map(|(name, _)| name.to_lowercase()).collect(),
        Some(name) => {
            let category = Category::named(name).ok_or_else(|| Error::quoting("ERR Unknown category '", name, "'"))?;
            cx.engine
                .commands
                .all()
                .iter()
                .filter(|it| it.categories.contains(category))
                .map(|it| it.name.into())
                .collect()
        }
    };
    out.bulks(names);
    Ok(())
}

fn genpass(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let bits = if args.is_empty() { 256 } else { args.int()? };
    args.end().map_err(|_| cx.bad_subcommand())?;
    if !(1..=4096).contains(&bits) {
        return Err(Error::fixed(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096",
        ));
    }
    out.bulk(random_hex((bits as usize).div_ceil(4)));
    Ok(())
}

fn setuser(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let name = args.bytes()?;
    if !User::is_valid_name(name) {
        return Err(Error::fixed("ERR Usernames can't contain spaces or null characters"));
    }
    let old =
        cx.engine.acl.account(name).map_or_else(|| User::new(cx.settings()), |account| User::clone(&account.user()));
    cx.engine.set_user(name, old.with_rules(args, cx.settings(), &cx.engine.commands).map_err(|error| error.reply())?);
    out.ok();
    Ok(())
}

fn getuser(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let Some(user) = cx.engine.acl.account(args.bytes()?).map(|account| account.user()) else {
        out.null();
        return Ok(());
    };
    out.map(7);
    out.named("flags").set(user.flags().len());
    user.flags().iter().for_each(|flag| out.bulk(flag));
    out.named("passwords").bulks(&user.passwords);
    for (index, selector) in user.selectors.iter().enumerate() {
        if index > 0 {
            out.map(4);
        }
        selector.parts().iter().for_each(|(name, rules)| out.named(name).bulk(rules));
        if index == 0 {
            out.named("selectors").array(user.selectors.len() - 1);
        }
    }
    Ok(())
}

fn deluser(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    if args.clone().any(|name| name == b"default") {
        return Err(Error::fixed("ERR The 'default' user cannot be removed"));
    }
    let removed: Vec<_> = args.filter_map(|name| cx.engine.remove_user(name)).collect();
    cx.close_clients_of(&removed);
    out.count(removed.len());
    Ok(())
}

fn file(cx: &Context) -> Result<PathBuf> {
    cx.settings().aclfile.clone().ok_or(Error::fixed(
        "ERR This instance is not configured to use an ACL file. You may want to specify users via the ACL SETUSER \
         command and then issue a CONFIG REWRITE (assuming you have a configuration file set) in order to store users \
         in the configuration.",
    ))
}

fn load(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let unchanged = |cause| Error::new(format_args!("{cause}. No change to the active ACL rules was performed"));
    cx.reload_users(&file(cx)?).map_err(unchanged)?;
    out.ok();
    Ok(())
}

fn save(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let failed = |cause| Error::new(format_args!("There was an error trying to save the ACLs: {cause}"));
    cx.engine.save_acl_file(&file(cx)?).map_err(failed)?;
    out.ok();
    Ok(())
}

fn dryrun(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let name = args.bytes()?;
    let account = cx.engine.acl.account(name).ok_or_else(|| Error::quoting("ERR User '", name, "' not found"))?;
    let request = args.into_request();
    let missing = || Error::quoting("ERR Command '", request.get(0).unwrap_or_default(), "' not found");
    let command = cx.engine.commands.find(&request).ok_or_else(missing)?;
    if !command.accepts(request.len()) {
        return Err(Error::wrong_arity(command.name));
    }
    match account.user().check(command, &request, cx.session.db) {
        Ok(()) => out.ok(),
        Err(denial) => out.bulk(denial.message(name, command, true)),
    }
    Ok(())
}

fn log(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    if args.len() > 1 {
        return Err(cx.bad_subcommand());
    }
    let entries = &mut cx.engine.acl.log.lock().entries;
    if args.accept("RESET") {
        entries.clear();
        out.ok();
        return Ok(());
    }
    let count = entries.len().min(if args.is_empty() { 10 } else { args.int()?.max(0) as usize });
    out.array(count);
    for entry in entries.iter().take(count) {
        out.map(10);
        out.named("count").int(entry.count as i64);
        out.named("reason").bulk(entry.subject.reason);
        out.named("context").bulk(entry.subject.context);
        out.named("object").bulk(&entry.subject.object);
        out.named("username").bulk(&entry.subject.user);
        out.named("age-seconds").double((cx.now().0 - entry.updated.0).max(0) as f64 / 1000.0);
        out.named("client-info").bulk(&entry.client);
        out.named("entry-id").int(entry.id as i64);
        out.named("timestamp-created").int(entry.created.0);
        out.named("timestamp-last-updated").int(entry.updated.0);
    }
    Ok(())
}
