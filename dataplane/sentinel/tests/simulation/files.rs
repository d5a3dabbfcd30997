//! The `sentinel` lines of a file, and hellos from outside.

use redshank_resp::words;
use redshank_sentinel::{Setup, SetupError};

use crate::world::{GROUP, Plan, World};

const ID: &str = "c4cc1445e5fc65f8c40f4df3be7ff7bfb3889af8";

fn parse(text: &str) -> Result<Setup, SetupError> {
    Setup::parse(&text.lines().map(|line| words::split(line.as_bytes()).unwrap()).collect::<Vec<_>>(), false)
}

#[test]
fn every_line_survives_writing_and_reading_in_any_order() {
    let setup = parse(&format!(
        "auth-pass m \"p w\"\nKNOWN-SLAVE m db2 2\nknown-sentinel m ::1 3 {ID}\nrename-command m config c\nconfig-epoch m 7\n\
         leader-epoch m 8\nmonitor m db 1 2\nresolve-hostnames YES\nmyid {ID}\nannounce-port 9\nsentinel-pass s\n\
         primary-reboot-down-after-period m 5\nnotification-script m /a\nparallel-syncs m 3"
    ))
    .unwrap();
    let group = &setup.groups[0];
    assert_eq!((setup.epoch.0, group.voted_in.0, group.options.parallel_syncs, group.replicas.len()), (7, 8, 3, 1));
    assert_eq!(group.options.credentials.password.expose(), b"p w");
    assert_eq!(Setup::parse(&setup.lines(), false).as_ref(), Ok(&setup));

    let learnt = setup.clone().learnt().lines();
    assert!(!learnt.iter().any(|line| line[0].ends_with(b"-pass")));
    let mut recalled = parse("monitor m 10.0.0.1 1 3\nmonitor n 10.0.0.2 1 3").unwrap();
    recalled.recall(Setup::parse(&learnt, true).unwrap());
    assert_eq!((&recalled.groups[0].primary, recalled.groups[0].options.quorum), (&group.primary, 3));
}

#[test]
fn a_bad_line_is_named_and_not_quoted() {
    let cases = [
        ("monitor n db 1 1", "resolve-hostnames"),
        ("monitor a,b 10.0.0.1 1 1", "one word"),
        ("monitor n 10.0.0.1 70000 1", "port"),
        ("monitor n 10.0.0.1 1 0", "quorum"),
        ("monitor m 10.0.0.1 1 1", "already"),
        ("down-after-milliseconds n 1", "no `sentinel monitor` line"),
        ("down-after-milliseconds m hunter2", "above 0"),
        ("hunter2", "unknown option"),
        ("myid hunter2", "40"),
        ("current-epoch 9223372036854775807", "epoch"),
    ];
    for (line, cause) in cases {
        let error = parse(&format!("monitor m 10.0.0.1 1 1\n{line}")).unwrap_err();
        assert!(error.line == 1 && error.cause.contains(cause) && !error.cause.contains("hunter2"), "{line}: {error}");
    }
}

#[test]
fn damaged_hellos_cause_no_panic_and_leave_a_state_that_can_be_read_back() {
    let plan = Plan { servers: 1, sentinels: 1, quorum: 1, down_after: 1000, is_managed: false, is_fickle: false };
    let (mut world, mut random) = (World::new(1, plan), fastrand::Rng::with_seed(1));
    let machine = world.watchers[0].machine.as_mut().unwrap();
    for _ in 0..5000 {
        let mut hello = format!("10.0.1.9,26379,{ID},3,{GROUP},10.0.0.1,6379,2").into_bytes();
        for _ in 0..random.u8(1..4) {
            let at = random.usize(..hello.len());
            match random.u8(..3) {
                0 => hello[at] = random.u8(..),
                1 => _ = hello.remove(at),
                _ => _ = hello.splice(at..at, vec![*random.choice(b"9,-: ").unwrap(); random.usize(1..20)]),
            }
        }
        machine.hello(&hello);
        machine.take_actions();
    }
    let state = machine.unsaved().unwrap();
    assert!(!state.groups[0].sentinels.is_empty());
    assert_eq!(Setup::parse(&state.lines(), false), Ok(state));
}
