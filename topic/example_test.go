package topic_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/topic"
)

func Example() {
	seg, err := waitq.Anonymous() // or waitq.Open("name") in each process
	if err != nil {
		log.Fatal(err)
	}
	defer seg.Close()
	news, err := topic.Open(seg, "news", topic.Config{})
	if err != nil {
		log.Panic(err)
	}
	ctx := context.Background()

	go func() {
		err := news.WaitSubscribers(ctx, 2) // or they would miss the start
		for _, text := range []string{"hello", "world"} {
			err = errors.Join(err, news.Publish(ctx, []byte(text)))
		}
		if err != nil {
			log.Print(err)
		}
	}()

	var subs [2]*topic.Subscriber
	for i := range subs {
		if subs[i], err = news.Subscribe(); err != nil {
			log.Panic(err)
		}
	}
	defer news.Close() // which closes them too
	buf := make([]byte, 64)
	for i, sub := range subs {
		for range 2 {
			msg, err := sub.Receive(ctx, buf)
			if err != nil {
				log.Panic(err)
			}
			fmt.Printf("subscriber %d, message %d: %s\n", i, msg.Seq, msg.Body)
		}
	}
	// Output:
	// subscriber 0, message 1: hello
	// subscriber 0, message 2: world
	// subscriber 1, message 1: hello
	// subscriber 1, message 2: world
}

// With Compose and Process, a message is written and read where it lies, and never copied.
func ExampleTopic_Compose() {
	seg, err := waitq.Anonymous()
	if err != nil {
		log.Fatal(err)
	}
	defer seg.Close()
	prices, err := topic.Open(seg, "prices", topic.Config{})
	if err != nil {
		log.Panic(err)
	}
	sub, err := prices.Subscribe()
	if err != nil {
		log.Panic(err)
	}
	ctx := context.Background()

	for _, cents := range []uint64{1250, 0, 1275} {
		err := prices.Compose(ctx, 8, func(body []byte) error {
			if cents == 0 {
				return errors.New("no quote") // so nobody sees this one
			}
			binary.LittleEndian.PutUint64(body, cents)
			return nil
		})
		if err != nil {
			fmt.Println(err)
		}
	}
	for range 2 {
		err := sub.Process(ctx, func(msg topic.Message) error {
			fmt.Printf("message %d: %d cents\n", msg.Seq, binary.LittleEndian.Uint64(msg.Body))
			return nil
		})
		if err != nil {
			log.Panic(err)
		}
	}
	// Output:
	// no quote
	// message 1: 1250 cents
	// message 2: 1275 cents
}

// A Lossy subscriber that falls behind holds up no publisher, and knows what it has lost.
func ExampleLossy() {
	seg, err := waitq.Anonymous()
	if err != nil {
		log.Fatal(err)
	}
	defer seg.Close()
	frames, err := topic.Open(seg, "frames", topic.Config{Bytes: 4096})
	if err != nil {
		log.Panic(err)
	}
	viewer, err := frames.Subscribe(topic.Lossy())
	if err != nil {
		log.Panic(err)
	}

	for range 100 {
		if err := frames.TryPublish(make([]byte, 1000)); err != nil {
			log.Panic(err)
		}
	}
	var seen, missed uint64
	for msg, err := viewer.TryReceive(nil); err == nil; msg, err = viewer.TryReceive(msg.Body) {
		seen, missed = seen+1, missed+msg.Missed
	}
	fmt.Println("it missed some:", missed > 0)
	fmt.Println("seen or missed:", seen+missed)
	// Output:
	// it missed some: true
	// seen or missed: 100
}

// With a History of 1, a topic holds the current value of a setting for those who come late.
func ExampleConfig_history() {
	seg, err := waitq.Anonymous()
	if err != nil {
		log.Fatal(err)
	}
	defer seg.Close()
	level, err := topic.Open(seg, "log level", topic.Config{Bytes: 4096, History: 1})
	if err != nil {
		log.Panic(err)
	}
	if err := errors.Join(level.TryPublish([]byte("info")), level.TryPublish([]byte("debug"))); err != nil {
		log.Panic(err)
	}

	late, err := level.Subscribe()
	if err != nil {
		log.Panic(err)
	}
	msg, err := late.TryReceive(nil)
	fmt.Println(msg.Seq, string(msg.Body), err)
	// Output: 2 debug <nil>
}
