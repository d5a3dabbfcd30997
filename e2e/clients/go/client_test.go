// Package clients runs go-redis against the server that `run` has started.
package clients

import (
	"errors"
	"fmt"
	"os"
	"reflect"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

// inBothProtocols runs a test in RESP2 and in RESP3, each time on an empty server.
func inBothProtocols(t *testing.T, test func(*testing.T, *redis.Client)) {
	for _, protocol := range []int{2, 3} {
		t.Run(fmt.Sprint("resp", protocol), func(t *testing.T) {
			client := redis.NewClient(&redis.Options{
				Addr:     "127.0.0.1:" + os.Getenv("REDIS_PORT"),
				Password: os.Getenv("REDIS_PASSWORD"),
				Protocol: protocol,
			})
			defer client.Close()
			expect(t, client.FlushAll(t.Context()), "OK")
			test(t, client)
		})
	}
}

type reply[T any] interface{ Result() (T, error) }

func result[T any](t *testing.T, command reply[T]) T {
	t.Helper()
	value, err := command.Result()
	if err != nil {
		t.Fatal(err)
	}
	return value
}

func expect[T any](t *testing.T, command reply[T], want T) {
	t.Helper()
	if got := result(t, command); !reflect.DeepEqual(got, want) {
		t.Fatalf("got %#v, want %#v", got, want)
	}
}

func TestRepliesParseIntoTheirTypes(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, client *redis.Client) {
		ctx := t.Context()
		expect(t, client.HSet(ctx, "user", "name", "Ada"), 1)
		expect(t, client.HGetAll(ctx, "user"), map[string]string{"name": "Ada"})
		expect(t, client.ZAdd(ctx, "scores", redis.Z{Score: 1.5, Member: "ada"}), 1)
		expect(t, client.ZRangeWithScores(ctx, "scores", 0, -1), []redis.Z{{Score: 1.5, Member: "ada"}})
		expect(t, client.ConfigGet(ctx, "databases"), map[string]string{"databases": "16"})
		script := redis.NewScript("return {redis.call('HLEN', KEYS[1]), ARGV[1]}")
		expect[any](t, script.Run(ctx, client, []string{"user"}, "x"), []any{int64(1), "x"})
		if err := client.Get(ctx, "absent").Err(); !errors.Is(err, redis.Nil) {
			t.Fatalf("a missing key gives %v", err)
		}
	})
}

// go-redis fails on a field that it does not know in any of these.
func TestDescriptionsOfTheServerParse(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, client *redis.Client) {
		ctx := t.Context()
		if arity := result(t, client.Command(ctx))["get"].Arity; arity != 2 {
			t.Errorf("GET has arity %d", arity)
		}
		if info := result(t, client.ClientInfo(ctx)); info.Resp != client.Options().Protocol {
			t.Errorf("CLIENT INFO gives %+v", info)
		}
		if mode := result(t, client.InfoMap(ctx))["Replication"]["role"]; mode != "master" {
			t.Errorf("INFO gives the role %q", mode)
		}
	})
}

func TestWatchedTransactionsLoseNoUpdate(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, client *redis.Client) {
		ctx := t.Context()
		increment := func(tx *redis.Tx) error {
			count, err := tx.Get(ctx, "count").Int()
			if err != nil {
				return err
			}
			_, err = tx.TxPipelined(ctx, func(pipe redis.Pipeliner) error {
				return pipe.Set(ctx, "count", count+1, 0).Err()
			})
			return err
		}
		expect(t, client.Set(ctx, "count", 0, 0), "OK")
		var clients sync.WaitGroup
		for range 8 {
			clients.Go(func() {
				for done := 0; done < 50; {
					if err := client.Watch(ctx, increment, "count"); err == nil {
						done++
					} else if !errors.Is(err, redis.TxFailedErr) {
						t.Error(err)
						return
					}
				}
			})
		}
		clients.Wait()
		expect(t, client.Get(ctx, "count"), "400")
	})
}

func TestAGroupReadsAndAcknowledgesAStream(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, client *redis.Client) {
		ctx := t.Context()
		expect(t, client.XGroupCreateMkStream(ctx, "orders", "billing", "0"), "OK")
		id := result(t, client.XAdd(ctx, &redis.XAddArgs{Stream: "orders", Values: []string{"item", "shoe"}}))
		read := &redis.XReadGroupArgs{Group: "billing", Consumer: "a", Streams: []string{"orders", ">"}, Block: time.Minute}
		message := redis.XMessage{ID: id, Values: map[string]any{"item": "shoe"}}
		expect(t, client.XReadGroup(ctx, read), []redis.XStream{{Stream: "orders", Messages: []redis.XMessage{message}}})
		if groups := result(t, client.XInfoStreamFull(ctx, "orders", 10)).Groups; groups[0].PelCount != 1 {
			t.Errorf("XINFO STREAM FULL gives %+v", groups)
		}
		expect(t, client.XAck(ctx, "orders", "billing", id), 1)
		group := redis.XInfoGroup{Name: "billing", Consumers: 1, LastDeliveredID: id, EntriesRead: 1}
		expect(t, client.XInfoGroups(ctx, "orders"), []redis.XInfoGroup{group})
	})
}

func TestASubscriberGetsAPipelineOfMessagesInOrder(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, client *redis.Client) {
		ctx := t.Context()
		subscriber := client.Subscribe(ctx, "news")
		defer subscriber.Close()
		if _, err := subscriber.Receive(ctx); err != nil {
			t.Fatal(err)
		}
		pipe := client.Pipeline()
		for n := range 1000 {
			pipe.Publish(ctx, "news", n)
		}
		if _, err := pipe.Exec(ctx); err != nil {
			t.Fatal(err)
		}
		for n := range 1000 {
			if message, err := subscriber.ReceiveMessage(ctx); err != nil || message.Payload != fmt.Sprint(n) {
				t.Fatalf("message %d is %v, %v", n, message, err)
			}
		}
	})
}
