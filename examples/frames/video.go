package main

import (
	"bytes"
	"context"
	"fmt"
	"hash/crc32"
	"time"

	"github.com/waitq/waitq/topic"
)

const (
	width, height   = 1920, 1080
	frameSize       = width * height * 3 / 2 // YUV 4:2:0
	framesPerSecond = 60
	// viewTime is how long the viewer takes over a frame.
	viewTime = 100 * time.Millisecond
)

// film draws each frame straight into the topic, and returns the checksum of all. An empty message ends the video.
func film(ctx context.Context, video *topic.Topic, frames int) (sum uint32, err error) {
	if err := video.WaitSubscribers(ctx, len(roles)); err != nil {
		return 0, err
	}
	shutter := time.NewTicker(time.Second / framesPerSecond)
	defer shutter.Stop()
	for n := range uint64(frames) {
		<-shutter.C
		err := video.Compose(ctx, frameSize, func(frame []byte) error {
			draw(frame, n+1)
			sum = crc32.Update(sum, crc32.IEEETable, frame)
			return nil
		})
		if err != nil {
			return 0, err
		}
	}
	return sum, video.Publish(ctx, nil)
}

// draw makes frame n, in one shade of grey.
func draw(frame []byte, n uint64) {
	frame[0] = byte(n)
	for done := 1; done < len(frame); done *= 2 {
		copy(frame[done:], frame[:done])
	}
}

// record is an ordinary subscriber. A checksum stands in for its file.
func record(ctx context.Context, video *topic.Topic) error {
	var sum uint32
	seen, missed, err := watch(ctx, video, func(m topic.Message) error {
		sum = crc32.Update(sum, crc32.IEEETable, m.Body)
		return nil
	})
	if err == nil {
		fmt.Printf("recorder: kept %d frames, checksum %08x, missed %d\n", seen, sum, missed)
	}
	return err
}

// view is a Lossy subscriber. The frame that it is looking at does not change, however far the source goes on.
func view(ctx context.Context, video *topic.Topic) error {
	seen, missed, err := watch(ctx, video, func(m topic.Message) error {
		time.Sleep(viewTime)
		if bytes.Count(m.Body, []byte{byte(m.Seq)}) != frameSize {
			return fmt.Errorf("frame %d is torn", m.Seq)
		}
		return nil
	}, topic.Lossy())
	if err == nil {
		fmt.Printf("viewer:   showed %d frames, skipped %d\n", seen, missed)
	}
	return err
}

// watch subscribes, and gives each frame to handle until the video ends. Nothing follows the last message, so no subscriber skips that.
func watch(ctx context.Context, video *topic.Topic, handle func(topic.Message) error, opts ...topic.Option) (seen, missed uint64, err error) {
	sub, err := video.Subscribe(opts...)
	if err != nil {
		return 0, 0, err
	}
	defer sub.Close()
	for ended := false; !ended && err == nil; {
		err = sub.Process(ctx, func(m topic.Message) error {
			missed += m.Missed
			if ended = len(m.Body) == 0; ended {
				return nil
			}
			seen++
			return handle(m)
		})
	}
	return seen, missed, err
}
