package job

import (
	"context"
	"slices"
	"syscall"
	"time"
)

// Grace is how long the processes that outlive a command which was cut short have to end, before they are killed.
const Grace = 5 * time.Second

// Status is an exit code, as a shell reports it.
type Status int

// StatusOf returns the status of a process that a signal ended.
func StatusOf(s syscall.Signal) Status { return 128 + Status(s) }

// Outcome is how a command ended.
type Outcome struct {
	Status Status
	Signal syscall.Signal // what killed it, or zero if it exited
}

func outcomeOf(status syscall.WaitStatus) Outcome {
	if status.Signaled() {
		return Outcome{Status: StatusOf(status.Signal()), Signal: status.Signal()}
	}
	return Outcome{Status: Status(status.ExitStatus())}
}

// Run runs a command to its end, and passes signals on to it. An error means that it did not start, which it does not
// once the job's context has ended.
//
// If a signal cuts the command short, Run returns only when all the processes that it started have
// ended too. If this process is killed, its keeper kills them, and keeps c.Hold until then.
func (j *Job) Run(c *Command) (Outcome, error) {
	k, err := j.start(c)
	if err != nil {
		return Outcome{}, err
	}
	r := k.await()
	outcome := outcomeOf(syscall.WaitStatus(r.value))
	if r.event == outlived || r.event == ended && outcome.Status != 0 {
		j.catchUp(outcome)
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.drain()
	j.keeper = nil
	if r.event == failed {
		k.finish()
		return Outcome{}, c.startError(syscall.Errno(r.value))
	}
	if r.event == outlived {
		if j.cutShort(outcome) {
			askToEnd(k.pid, j.key)
			k.linger(Grace)
		} else {
			k.dismiss()
		}
	}
	k.finish()
	return outcome, nil
}

// catchUp is for a signal to the whole process group, which can end the command before this process has heard of it.
func (j *Job) catchUp(o Outcome) {
	const slowThread = 100 * time.Millisecond
	if flush(); slices.Contains(ending, syscall.Signal(o.Status-StatusOf(0))) {
		select {
		case <-j.ctx.Done():
		case <-time.After(slowThread):
		}
	}
}

// cutShort allows for a command that takes SIGHUP or Ctrl-C in its stride, and succeeds much later.
func (j *Job) cutShort(o Outcome) bool {
	return o.Signal != 0 || j.told || !j.asked.IsZero() && (o.Status != 0 || time.Since(j.asked) < Grace)
}

// start holds the mutex, so that a signal either prevents the command or reaches it.
func (j *Job) start(c *Command) (_ *keeper, err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.drain(); j.ctx.Err() != nil {
		return nil, context.Cause(j.ctx)
	}
	if j.keeper, err = startKeeper(c); err != nil {
		return nil, c.cannotRun(err)
	}
	return j.keeper, nil
}
