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
	const keys = 16
	ctx, cluster := t.Context(), exec.Command("python3", "../cluster.py")
	cluster.Stderr = os.Stderr
	steps, _ := cluster.StdinPipe()
	output, _ := cluster.StdoutPipe()
	if err := cluster.Start(); err != nil {
		t.Fatal(err)
	}
	defer cluster.Wait()
	defer steps.Close()
	lines := bufio.NewScanner(output)
	lines.Scan()
	client := redis.NewClusterClient(&redis.ClusterOptions{
		Addrs: []string{"127.0.0.1:" + lines.Text()},
		// A reload finds the successor of a dead node.
		ClusterStateReloadInterval: time.Second,
	})
	defer client.Close()

	var rounds int64
	for _, step := range []string{"reshard", "failover"} {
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
					if step != "failover" || time.Now().After(deadline) {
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
