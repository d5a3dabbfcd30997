package redshank;

import static java.util.concurrent.TimeUnit.MILLISECONDS;
import static java.util.concurrent.TimeUnit.SECONDS;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.Executors;
import java.util.stream.IntStream;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.Test;
import org.redisson.Redisson;
import org.redisson.api.RedissonClient;
import org.redisson.config.Config;

class RedissonTest {
  private static final long WATCHDOG_MS = 1500;

  private final RedissonClient first = connect();
  private final RedissonClient second = connect();

  private static RedissonClient connect() {
    var config = new Config().setLockWatchdogTimeout(WATCHDOG_MS);
    config.useSingleServer().setAddress(Server.URL);
    return Redisson.create(config);
  }

  @AfterEach
  void close() {
    first.shutdown();
    second.shutdown();
  }

  @Test
  void aLockAdmitsOneAtATime() throws Exception {
    var clients = List.of(first, second);
    var pool = Executors.newFixedThreadPool(8);
    var tasks =
        IntStream.range(0, 200)
            .<Callable<Void>>mapToObj(n -> () -> increment(clients.get(n % 2)))
            .toList();
    for (var outcome : pool.invokeAll(tasks)) {
      outcome.get();
    }
    pool.shutdown();
    assertEquals(200, first.getAtomicLong("count").get());
  }

  private static Void increment(RedissonClient client) {
    var lock = client.getLock("count-lock");
    var count = client.getAtomicLong("count");
    lock.lock();
    count.set(count.get() + 1);
    lock.unlock();
    return null;
  }

  @Test
  void aLockIsReentrantAndOnlyItsHolderReleasesIt() {
    var lock = first.getLock("reentrant");
    lock.lock();
    lock.lock();
    assertThrows(IllegalMonitorStateException.class, second.getLock("reentrant")::unlock);
    lock.unlock();
    assertTrue(lock.isLocked());
    lock.unlock();
    assertFalse(lock.isLocked());
  }

  @Test
  void theWatchdogKeepsALockUntilItsHolderIsGone() throws Exception {
    first.getLock("watched").lock();
    var rival = second.getLock("watched");
    assertFalse(rival.tryLock(3 * WATCHDOG_MS, MILLISECONDS));
    first.shutdown();
    assertTrue(rival.tryLock(30, SECONDS));
  }
}
