package clients

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

func TestTheClusterClientWritesThroughAReshardAndAFailover(t *testing.T) {
	writeThrough(t, "../cluster.py", "reshard", func(address string) redis.UniversalClient {
		return redis.NewClusterClient(&redis.ClusterOptions{
			Addrs: []string{address},
			// A node that refuses connections does not make this client look for its successor.
			ClusterStateReloadInterval: time.Second,
		})
	})
}

func TestTheSentinelClientWritesThroughASwitchoverAndAFailover(t *testing.T) {
	writeThrough(t, "../sentinel.py", "switchover", func(address string) redis.UniversalClient {
		return redis.NewFailoverClient(&redis.FailoverOptions{MasterName: "m", SentinelAddrs: []string{address}})
	})
}

// writeThrough adds to sets during a first step and a failover. A write may fail, and is then sent again, in any step
// but a reshard.
func writeThrough(t *testing.T, script, first string, connect func(string) redis.UniversalClient) {
	const keys = 16
	ctx, servers := t.Context(), exec.Command("python3", script)
	servers.Stderr = os.Stderr
	steps, _ := servers.StdinPipe()
	output, _ := servers.StdoutPipe()
	if err := servers.Start(); err != nil {
		t.Fatal(err)
	}
	defer servers.Wait()
	defer steps.Close()
	lines := bufio.NewScanner(output)
	lines.Scan()
	client := connect("127.0.0.1:" + lines.Text())
	defer client.Close()

	var rounds int64
	for _, step := range []string{first, "failover"} {
		fmt.Fprintln(steps, step)
		answer := make(chan string, 1)
		go func() {
			lines.Scan()
			answer <- lines.Text()
		}()
		for isLast := false; !isLast; rounds++ {
			isLast = len(answer) > 0
			for number := range keys {
				add := func() error { return client.SAdd(ctx, fmt.Sprint("key:", number), rounds).Err() }
				deadline := time.Now().Add(45 * time.Second)
				for err := add(); err != nil; err = add() {
					if step == "reshard" || time.Now().After(deadline) {
						t.Fatal(step, err)
					}
					time.Sleep(10 * time.Millisecond)
				}
			}
		}
		if <-answer != "done" {
			t.Fatal(step, "did not end")
		}
		for number := range keys {
			expect(t, client.SCard(ctx, fmt.Sprint("key:", number)), rounds)
		}
	}
}
