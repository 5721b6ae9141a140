package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"shoal/cluster/auth"
	"shoal/cluster/client"
	"shoal/cluster/object"
)

// A key from `shoal auth create` holds the monitors' addresses too.
func Example() {
	ctx := context.Background()
	credential, err := auth.LoadCredential("app.key")
	if err != nil {
		log.Fatal(err)
	}
	cluster, err := client.Connect(ctx, client.Config{Credential: credential})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()
	pool, err := cluster.Pool(ctx, "data")
	if err != nil {
		log.Fatal(err)
	}

	// The guard and both changes happen together, or not at all.
	name := object.Named("greeting")
	create := object.NewOp().IfAbsent().Write(0, []byte("hello")).SetKey(object.Attrs, "language", []byte("en"))
	if _, err := pool.Do(ctx, name, create); err != nil && !errors.Is(err, object.ErrExists) {
		log.Fatal(err)
	}

	// These two are in flight together, and run in this order.
	added := pool.Start(ctx, name, object.NewOp().Append([]byte(", world")))
	read := pool.Start(ctx, name, object.NewOp().Read(0, 1<<20))
	if _, err := added.Wait(ctx); err != nil {
		log.Fatal(err)
	}
	result, err := read.Wait(ctx)
	if err != nil {
		log.Fatal(err)
	}
	defer result.Release()
	fmt.Printf("%s, at version %s\n", result.Output(0).Data, result.Version)
}
