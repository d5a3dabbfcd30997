package redshank;

import static org.junit.jupiter.api.Assertions.assertTrue;

import java.time.Instant;
import java.util.function.BooleanSupplier;

/** The server that {@code run} has started. */
final class Server {
  static final String URL =
      "redis://:%s@127.0.0.1:%s"
          .formatted(System.getenv("REDIS_PASSWORD"), System.getenv("REDIS_PORT"));

  private Server() {}

  static void until(BooleanSupplier condition) throws InterruptedException {
    var deadline = Instant.now().plusSeconds(30);
    while (!condition.getAsBoolean()) {
      assertTrue(Instant.now().isBefore(deadline), "the condition never held");
      Thread.sleep(10);
    }
  }
}
