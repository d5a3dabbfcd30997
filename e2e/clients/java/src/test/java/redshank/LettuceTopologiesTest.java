package redshank;

import static org.junit.jupiter.api.Assertions.assertEquals;

import io.lettuce.core.AbstractRedisClient;
import io.lettuce.core.RedisClient;
import io.lettuce.core.RedisException;
import io.lettuce.core.api.StatefulConnection;
import io.lettuce.core.api.sync.RedisSetCommands;
import io.lettuce.core.cluster.ClusterClientOptions;
import io.lettuce.core.cluster.ClusterTopologyRefreshOptions;
import io.lettuce.core.cluster.RedisClusterClient;
import java.lang.ProcessBuilder.Redirect;
import java.time.Duration;
import java.util.List;
import java.util.concurrent.FutureTask;
import java.util.function.Function;
import java.util.stream.IntStream;
import org.junit.jupiter.api.Test;

class LettuceTopologiesTest {
  private static final List<String> KEYS =
      IntStream.range(0, 16).mapToObj(number -> "key:" + number).toList();

  private record Link(
      StatefulConnection<String, String> connection, RedisSetCommands<String, String> commands) {}

  private static boolean succeeds(Runnable write) {
    try {
      write.run();
      return true;
    } catch (RedisException e) {
      return false;
    }
  }

  /**
   * Adds to sets during a first step and a failover. A write may fail, and is then sent again, in
   * any step but a reshard.
   */
  private static <C extends AbstractRedisClient> void writeThrough(
      String script, String first, Function<String, C> create, Function<C, Link> connect)
      throws Exception {
    var servers = new ProcessBuilder("python3", script).redirectError(Redirect.INHERIT).start();
    var lines = servers.inputReader();
    try (var steps = servers.outputWriter();
        var client = create.apply("127.0.0.1:" + lines.readLine())) {
      var link = connect.apply(client);
      var redis = link.commands();
      var rounds = 0L;
      for (var step : List.of(first, "failover")) {
        // A command for a dead node waits for its return until this has passed.
        link.connection().setTimeout(Duration.ofSeconds(step.equals("reshard") ? 60 : 1));
        steps.write(step + "\n");
        steps.flush();
        var answer = new FutureTask<>(lines::readLine);
        new Thread(answer).start();
        for (var isLast = false; !isLast; rounds++) {
          isLast = answer.isDone();
          var member = Long.toString(rounds);
          for (var key : KEYS) {
            if (step.equals("reshard")) {
              redis.sadd(key, member);
            } else {
              Server.until(() -> succeeds(() -> redis.sadd(key, member)));
            }
          }
        }
        assertEquals("done", answer.get());
        link.connection().setTimeout(Duration.ofSeconds(60));
        for (var key : KEYS) {
          assertEquals(rounds, redis.scard(key));
        }
      }
    } finally {
      servers.waitFor();
    }
  }

  @Test
  void theClusterClientWritesThroughAReshardAndAFailover() throws Exception {
    var refresh =
        ClusterTopologyRefreshOptions.builder().enablePeriodicRefresh(Duration.ofSeconds(1));
    writeThrough(
        "../cluster.py",
        "reshard",
        address -> RedisClusterClient.create("redis://" + address),
        client -> {
          client.setOptions(
              ClusterClientOptions.builder().topologyRefreshOptions(refresh.build()).build());
          var connection = client.connect();
          return new Link(connection, connection.sync());
        });
  }

  @Test
  void theSentinelClientWritesThroughASwitchoverAndAFailover() throws Exception {
    writeThrough(
        "../sentinel.py",
        "switchover",
        address -> RedisClient.create("redis-sentinel://" + address + "#m"),
        client -> {
          var connection = client.connect();
          return new Link(connection, connection.sync());
        });
  }
}
