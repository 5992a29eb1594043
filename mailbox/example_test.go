package mailbox_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/mailbox"
)

func Example() {
	seg, err := waitq.Anonymous() // or waitq.Open("name") in each process
	if err != nil {
		log.Fatal(err)
	}
	defer seg.Close()
	box, err := mailbox.Open(seg, "greetings", mailbox.Config{Capacity: 16, MaxSize: 64})
	if err != nil {
		log.Panic(err)
	}
	ctx := context.Background()

	go func() {
		defer box.Stop()
		for _, text := range []string{"hello", "world"} {
			if err := box.Send(ctx, []byte(text)); err != nil {
				log.Print(err)
			}
		}
	}()

	buf := make([]byte, 64)
	for {
		msg, err := box.Receive(ctx, buf)
		if err != nil {
			fmt.Println(err)
			break
		}
		fmt.Printf("%s\n", msg.Body)
	}
	// Output:
	// hello
	// world
	// mailbox: stopped
}

// A message whose handler fails comes back, as it would if the process had been killed.
func ExampleMailbox_Process() {
	seg, err := waitq.Anonymous()
	if err != nil {
		log.Fatal(err)
	}
	defer seg.Close()
	box, err := mailbox.Open(seg, "jobs", mailbox.Config{})
	if err != nil {
		log.Panic(err)
	}
	if err := errors.Join(box.TrySend([]byte("flaky")), box.TrySend([]byte("easy"))); err != nil {
		log.Print(err)
	}
	box.Stop()

	errLater := errors.New("try again later")
	for err == nil || errors.Is(err, errLater) {
		err = box.Process(context.Background(), func(msg mailbox.Message) error {
			fmt.Printf("%s, attempt %d\n", msg.Body, msg.Attempt)
			if string(msg.Body) == "flaky" && msg.Attempt == 1 {
				return errLater
			}
			return nil
		})
	}
	fmt.Println(err)
	// Output:
	// flaky, attempt 1
	// easy, attempt 1
	// flaky, attempt 2
	// mailbox: stopped
}
