// Watch shows how one program follows an object that another changes. It plays both parts:
//
//	go run ./cluster/client/examples/watch KEY_FILE POOL
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/client"
	"shoal/cluster/object"
)

var name = object.Name{Namespace: "example", Name: "colour"}

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: watch KEY_FILE POOL")
	}
	if err := run(context.Background(), os.Args[1], os.Args[2]); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, keyFile, poolName string) error {
	credential, err := auth.LoadCredential(keyFile)
	if err != nil {
		return err
	}
	cluster, err := client.Connect(ctx, client.Config{Credential: credential})
	if err != nil {
		return err
	}
	defer cluster.Close()
	pool, err := cluster.Pool(ctx, poolName)
	if err != nil {
		return err
	}

	// The truth is in the object, and a call only says to look. So one with Missed set needs no other handling.
	watch, err := pool.Watch(ctx, name, func(n client.Notification) []byte {
		result, err := pool.Do(ctx, name, object.NewOp().Read(0, 64))
		if err = errors.Join(n.Err, err); err != nil {
			log.Print(err)
			return nil
		}
		defer result.Release()
		fmt.Printf("the watcher sees %s\n", result.Output(0).Data)
		return []byte("repainted")
	})
	if err != nil {
		return err
	}
	defer watch.Close()

	for _, colour := range []string{"red", "green"} {
		if _, err := pool.Do(ctx, name, object.NewOp().Truncate(0).Write(0, []byte(colour))); err != nil {
			return err
		}
		notified, err := pool.Notify(ctx, name, nil, time.Minute)
		if err != nil {
			return err
		}
		for _, ack := range notified.Acks {
			fmt.Printf("the notifier hears %q\n", ack.Data)
		}
	}
	_, err = pool.Do(ctx, name, object.NewOp().Delete())
	return err
}
