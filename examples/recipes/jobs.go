package recipes

import (
	"context"
	"errors"
	"log"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/mailbox"
)

// submit queues a batch of jobs, and then says that no more will come.
func submit(ctx context.Context, seg *waitq.Segment, batch []string) error {
	jobs, err := mailbox.Open(seg, "jobs", mailbox.Config{})
	if err != nil {
		return err
	}
	defer jobs.Close()

	for _, job := range batch {
		if err := jobs.Send(ctx, []byte(job)); err != nil {
			return err
		}
	}
	jobs.Stop()
	return nil
}

// work runs jobs until all are done. Any number of processes may run it.
func work(ctx context.Context, seg *waitq.Segment, run func(job string) error) error {
	jobs, err := mailbox.Open(seg, "jobs", mailbox.Config{})
	if err != nil {
		return err
	}
	defer jobs.Close()

	for {
		var failure error
		err := jobs.Process(ctx, func(m mailbox.Message) error {
			if m.Attempt > 3 {
				log.Printf("giving up on %q", m.Body)
				return nil
			}
			failure = run(string(m.Body))
			return failure // an error sends the job to the back of the mailbox
		})
		switch {
		case failure != nil:
			log.Print(failure)
		case errors.Is(err, mailbox.ErrStopped):
			return nil
		case err != nil:
			return err
		}
	}
}
