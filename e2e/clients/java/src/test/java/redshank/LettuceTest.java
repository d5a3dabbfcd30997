package redshank;

import static java.util.concurrent.TimeUnit.SECONDS;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertTrue;

import io.lettuce.core.ClientOptions;
import io.lettuce.core.KillArgs;
import io.lettuce.core.Range;
import io.lettuce.core.RedisClient;
import io.lettuce.core.ScanIterator;
import io.lettuce.core.ScoredValue;
import io.lettuce.core.TrackingArgs;
import io.lettuce.core.api.sync.RedisCommands;
import io.lettuce.core.codec.StringCodec;
import io.lettuce.core.models.command.CommandDetailParser;
import io.lettuce.core.protocol.ProtocolVersion;
import io.lettuce.core.pubsub.RedisPubSubAdapter;
import java.util.List;
import java.util.Map;
import java.util.concurrent.CompletableFuture;
import java.util.stream.IntStream;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.EnumSource;

class LettuceTest {
  private final RedisClient client = RedisClient.create(Server.URL);
  private final RedisCommands<String, String> other = client.connect().sync();

  @BeforeEach
  void empty() {
    other.flushall();
  }

  @AfterEach
  void close() {
    client.close();
  }

  @ParameterizedTest
  @EnumSource(ProtocolVersion.class)
  void repliesParseIntoTheirTypes(ProtocolVersion protocol) {
    client.setOptions(ClientOptions.builder().protocolVersion(protocol).build());
    var redis = client.connect().sync();
    redis.multi();
    redis.hset("user", "name", "Ada");
    redis.zadd("scores", 1.5, "ada");
    assertEquals(List.of(true, 1L), redis.exec().stream().toList());
    assertEquals(Map.of("name", "Ada"), redis.hgetall("user"));
    assertEquals(List.of(ScoredValue.just(1.5, "ada")), redis.zrangeWithScores("scores", 0, -1));
    var id = redis.xadd("events", Map.of("kind", "click"));
    assertEquals(id, redis.xrange("events", Range.unbounded()).get(0).getId());
    assertTrue(
        CommandDetailParser.parse(redis.command()).stream()
            .anyMatch(command -> command.getName().equals("get")));
  }

  @Test
  void threadsShareOneConnection() {
    var redis = client.connect().async();
    var replies =
        IntStream.range(0, 5000)
            .parallel()
            .mapToObj(n -> redis.set("key" + n, "v").toCompletableFuture())
            .toList();
    assertTrue(replies.stream().map(CompletableFuture::join).allMatch("OK"::equals));
    assertEquals(5000, ScanIterator.scan(other).stream().distinct().count());
  }

  @Test
  void aKilledConnectionReturnsToItsDatabase() throws Exception {
    var redis = client.connect().sync();
    redis.select(3);
    redis.set("key", "three");
    long id = redis.clientId();
    assertEquals(1, other.clientKill(KillArgs.Builder.id(id)));
    Server.until(
        () ->
            other
                .clientList()
                .lines()
                .anyMatch(line -> line.contains(" db=3 ") && !line.startsWith("id=" + id + " ")));
    assertEquals("three", redis.get("key"));
  }

  @Test
  void aSubscriberGetsMessages() throws Exception {
    var received = new CompletableFuture<String>();
    var subscriber = client.connectPubSub();
    subscriber.addListener(
        new RedisPubSubAdapter<String, String>() {
          @Override
          public void message(String channel, String message) {
            received.complete(message);
          }
        });
    subscriber.sync().subscribe("news");
    assertEquals(1, other.publish("news", "hello"));
    assertEquals("hello", received.get(30, SECONDS));
  }

  @Test
  void aTrackedKeyIsInvalidated() throws Exception {
    var pushed = new CompletableFuture<List<Object>>();
    var connection = client.connect();
    connection.addListener(push -> pushed.complete(push.getContent(StringCodec.UTF8::decodeKey)));
    connection.sync().clientTracking(TrackingArgs.Builder.enabled());
    connection.sync().get("price");
    other.set("price", "2");
    assertEquals(List.of("invalidate", List.of("price")), pushed.get(30, SECONDS));
  }
}
