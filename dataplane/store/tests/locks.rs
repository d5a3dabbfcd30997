//! Threads that write, read, roam, borrow and take everything, all at once, never see half of a change and never deadlock.

use std::thread;

use redshank_store::{Access, Keyspace, PartitionId, ReadMostly};

const THREADS: usize = 6;
/// So few that the threads always meet.
const USED: u8 = 5;

/// What one partition gives, another gets, so the sum is always 0.
type Balance = i64;

fn sum(access: &Access<Balance>) -> Balance {
    (0..USED).map(|id| access.get(PartitionId(id))).sum()
}

fn pay(access: &mut Access<Balance>, [from, to]: [PartitionId; 2]) {
    *access.get_mut(from) -= 1;
    thread::yield_now();
    assert!(access.reach(to));
    *access.get_mut(to) += 1;
}

fn act(access: &mut Access<Balance>, rng: &mut fastrand::Rng) {
    let (pair, all) = ([(); 2].map(|()| PartitionId(rng.u8(..USED))), (0..USED).map(PartitionId));
    match rng.u8(..40) {
        0..8 => {
            access.lock(pair);
            pay(access, pair);
        }
        8..16 => {
            assert!(access.roam(|| false) && access.reach(pair[0]));
            pay(access, pair);
        }
        16 => {
            assert!(access.lock_everything(|| false));
            access.lend(|loan| {
                let borrow = || {
                    let mut access = loan.access();
                    access.lock(pair);
                    pay(&mut access, pair);
                };
                thread::scope(|scope| [(); 2].map(|()| scope.spawn(borrow)).into_iter().for_each(drop));
            });
            assert_eq!(sum(access), 0);
        }
        17..20 => {
            access.lock(all);
            assert_eq!(sum(access), 0);
        }
        // Enough in a row for the latches to open.
        _ => (0..rng.u8(..100)).for_each(|_| {
            assert!(access.share(all.clone(), || false));
            assert_eq!(sum(access), 0);
        }),
    }
    access.unlock();
    access.glance(pair[0], |balance| assert!(balance.abs() < 1 << 20));
}

#[test]
fn every_way_of_holding_partitions_excludes_the_others_as_it_should() {
    let keyspace = Keyspace::<Balance>::new(THREADS);
    thread::scope(|scope| {
        for worker in 0..THREADS {
            let (keyspace, mut rng) = (&keyspace, fastrand::Rng::with_seed(worker as u64));
            scope.spawn(move || (0..2000).for_each(|_| act(&mut keyspace.access(worker), &mut rng)));
        }
    });
}

#[test]
fn readers_share_a_partition_that_is_only_read_and_a_writer_must_wait_for_them() {
    let (keyspace, id) = (Keyspace::<Balance>::new(3), [PartitionId(7)]);
    let [mut one, mut other, mut writer] = [0, 1, 2].map(|worker| keyspace.access(worker));
    assert!(one.share(id, || false) && !other.share(id, || true));
    assert!((0..100).all(|_| one.share(id, || false)) && other.share(id, || true));
    assert!(writer.enter(|| false) && !writer.try_lock_more(id));
    one.unlock();
    assert!(!writer.try_lock_more(id));
    other.unlock();
    assert!(writer.try_lock_more(id) && !one.share(id, || true) && !one.holds(id[0]));
}

#[test]
fn no_reader_of_a_read_mostly_value_sees_half_of_a_change() {
    let pair = ReadMostly::new([0, 0], 2);
    thread::scope(|scope| {
        for reader in 0..3 {
            let pair = &pair;
            scope.spawn(move || assert!((0..20_000).map(|_| *pair.read(reader)).all(|[one, other]| one == other)));
        }
        for _ in 0..2000 {
            let mut pair = pair.write();
            pair[0] += 1;
            thread::yield_now();
            pair[1] += 1;
        }
    });
}
