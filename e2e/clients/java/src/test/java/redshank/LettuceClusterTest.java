package redshank;

import static org.junit.jupiter.api.Assertions.assertEquals;

import io.lettuce.core.RedisException;
import io.lettuce.core.cluster.ClusterClientOptions;
import io.lettuce.core.cluster.ClusterTopologyRefreshOptions;
import io.lettuce.core.cluster.RedisClusterClient;
import java.lang.ProcessBuilder.Redirect;
import java.time.Duration;
import java.util.List;
import java.util.concurrent.FutureTask;
import java.util.stream.IntStream;
import org.junit.jupiter.api.Test;

class LettuceClusterTest {
  private static final List<String> KEYS =
      IntStream.range(0, 16).mapToObj(number -> "key:" + number).toList();

  private static boolean succeeds(Runnable write) {
    try {
      write.run();
      return true;
    } catch (RedisException e) {
      return false;
    }
  }

  @Test
  void theClusterClientWritesThroughAReshardAndAFailover() throws Exception {
    var cluster =
        new ProcessBuilder("python3", "../cluster.py").redirectError(Redirect.INHERIT).start();
    var lines = cluster.inputReader();
    try (var steps = cluster.outputWriter();
        var client = RedisClusterClient.create("redis://127.0.0.1:" + lines.readLine())) {
      var refresh =
          ClusterTopologyRefreshOptions.builder().enablePeriodicRefresh(Duration.ofSeconds(1));
      client.setOptions(
          ClusterClientOptions.builder().topologyRefreshOptions(refresh.build()).build());
      var connection = client.connect();
      var redis = connection.sync();
      var rounds = 0L;
      for (var step : List.of("reshard", "failover")) {
        // A command for a dead node waits for its return until this has passed.
        connection.setTimeout(Duration.ofSeconds(step.equals("failover") ? 1 : 60));
        steps.write(step + "\n");
        steps.flush();
        var answer = new FutureTask<>(lines::readLine);
        new Thread(answer).start();
        for (var isLast = false; !isLast; rounds++) {
          isLast = answer.isDone();
          var member = Long.toString(rounds);
          for (var key : KEYS) {
            if (step.equals("failover")) {
              Server.until(() -> succeeds(() -> redis.sadd(key, member)));
            } else {
              redis.sadd(key, member);
            }
          }
        }
        assertEquals("done", answer.get());
        connection.setTimeout(Duration.ofSeconds(60));
        for (var key : KEYS) {
          assertEquals(rounds, redis.scard(key));
        }
      }
    } finally {
      cluster.waitFor();
    }
  }
}
