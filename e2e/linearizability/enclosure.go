// An enclosure is the set of new user, process, mount and network namespaces in which a round runs. The round is its first
// process, so when that ends, however it does, the kernel removes the servers, their network and their files.

package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"time"
)

const (
	roundVariable = "LINEARIZABILITY_ROUND"
	// The servers' folders. It is in memory, and only the enclosure sees it.
	scratch = "/run/round"
	// What a round may take beyond its faults. Each of its steps has a shorter bound.
	roundAllowance = 5 * time.Minute
)

// enclose runs one round in a copy of this program, which dies with this one.
func enclose(opts options, topology string, seed uint64) verdict {
	// The signal of a parent's death is sent when the thread that started the child ends.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	ctx, cancel := context.WithTimeout(context.Background(), opts.round+roundAllowance)
	defer cancel()

	round := exec.CommandContext(ctx, "/proc/self/exe", os.Args[1:]...)
	round.Env = append(os.Environ(), fmt.Sprintf("%s=%s %d", roundVariable, topology, seed))
	round.Stdout, round.Stderr = os.Stdout, os.Stderr
	round.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWPID | syscall.CLONE_NEWNS | syscall.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
		Pdeathsig:   syscall.SIGKILL,
	}
	err := round.Run()
	if round.ProcessState == nil || !round.ProcessState.Exited() {
		fmt.Fprintf(os.Stderr, "%s %d: the round did not run to its end: %v\n", topology, seed, errors.Join(err, ctx.Err()))
		return failed
	}
	return verdict(round.ProcessState.ExitCode())
}

// enclosedRound says which round this process is, if enclose started it.
func enclosedRound() (topology string, seed uint64, ok bool) {
	_, err := fmt.Sscan(os.Getenv(roundVariable), &topology, &seed)
	return topology, seed, err == nil && os.Getpid() == 1
}

// furnishEnclosure gives it its own /proc, /run for `ip netns`, and /dev/shm for libfaketime.
func furnishEnclosure() error {
	if err := syscall.Mount("", "/", "", syscall.MS_REC|syscall.MS_PRIVATE, ""); err != nil {
		return fmt.Errorf("making the mounts private: %w", err)
	}
	for folder, kind := range map[string]string{"/proc": "proc", "/run": "tmpfs", "/dev/shm": "tmpfs"} {
		if err := syscall.Mount(kind, folder, kind, syscall.MS_NOSUID|syscall.MS_NODEV|syscall.MS_NOEXEC, ""); err != nil {
			return fmt.Errorf("mounting %s: %w", folder, err)
		}
	}
	return os.Mkdir(scratch, 0o755)
}
