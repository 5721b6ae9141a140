package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"shoal/cluster/object"
	"shoal/cmd/shoal/internal/display"
)

const keysPerPage = 1024

// keyCommands are the commands for one of an object's key spaces.
type keyCommands struct {
	*objectCommands
	space object.Space
}

func (o *objectCommands) keysCommand(name, what string, space object.Space) *cobra.Command {
	k, prefix := keyCommands{o, space}, "shoal object "+name
	var only string
	var values bool
	list := leaf("ls POOL NAME", "List the keys in order; JSON has the values too", prefix+" ls data report --values",
		o.on(func(ctx context.Context, t target, _ []string) error { return k.list(ctx, t, only, values) }))
	list.Flags().StringVar(&only, "prefix", "", "list only the keys that start with `TEXT`")
	list.Flags().BoolVar(&values, "values", false, "put a tab and the value after each key")
	return group(name, "Read and change "+what, o.atSnapshot(list),
		o.atSnapshot(leaf("get POOL NAME KEY", "Write a value to standard output", prefix+" get data report author", o.on(k.get))),
		leaf("set POOL NAME KEY [VALUE]", "Set a key to a value, or to standard input", prefix+" set data report author ada", o.on(k.set)),
		o.destructive(leaf("rm POOL NAME KEY", "Remove a key", prefix+" rm data report author", o.on(k.remove))),
		o.destructive(leaf("clear POOL NAME", "Remove every key", prefix+" clear data report", o.on(k.clear))))
}

func describePair(key string, value []byte) fields {
	return withBytes(withBytes(fields{}, "key", key), "value", string(value))
}

func noSuchKey(t target, key string) error {
	return fmt.Errorf("the object %q has no key %q: ls lists its keys", t.name.Name, key)
}

func (k keyCommands) list(ctx context.Context, t target, prefix string, values bool) error {
	pairs := []fields{}
	for from, more := prefix, true; more; {
		result, err := t.do(ctx, object.NewOp().ListKeys(k.space, from, keysPerPage))
		if err != nil {
			return err
		}
		more = result.Output(0).More
		for _, pair := range result.Output(0).Pairs {
			switch from = pair.Key + "\x00"; {
			case !strings.HasPrefix(pair.Key, prefix):
				more = false
			case k.format == "json":
				pairs = append(pairs, describePair(pair.Key, pair.Value))
			case values:
				k.line("%s\t%s", display.Name(pair.Key), display.Name(string(pair.Value)))
			default:
				k.line("%s", display.Name(pair.Key))
			}
		}
	}
	return k.report(pairs, func() {})
}

func (k keyCommands) get(ctx context.Context, t target, args []string) error {
	result, err := t.do(ctx, object.NewOp().GetKey(k.space, args[0]))
	if err != nil {
		return err
	}
	output := result.Output(0)
	if !output.Found {
		return noSuchKey(t, args[0])
	}
	return k.report(describePair(args[0], output.Value), func() {
		if isTerminal(os.Stdout) {
			k.line("%s", display.Name(string(output.Value)))
		} else {
			fmt.Fprintf(k.out, "%s", output.Value)
		}
	})
}

func (k keyCommands) set(ctx context.Context, t target, args []string) (err error) {
	var value []byte
	if len(args) > 1 {
		value = []byte(args[1])
	} else if value, err = io.ReadAll(io.LimitReader(os.Stdin, object.MaxValueLength+1)); err != nil {
		return err
	}
	_, err = t.do(ctx, object.NewOp().SetKey(k.space, args[0], value))
	return err
}

func (k keyCommands) remove(ctx context.Context, t target, args []string) error {
	if err := k.confirmOnTerminal("the key %q will be removed from %q", args[0], t.name.Name); err != nil {
		return err
	}
	_, err := t.do(ctx, object.NewOp().IfExists().IfKeyExists(k.space, args[0]).DeleteKey(k.space, args[0]))
	if errors.Is(err, object.ErrGuard) {
		return noSuchKey(t, args[0])
	}
	return err
}

func (k keyCommands) clear(ctx context.Context, t target, _ []string) error {
	if err := k.confirmOnTerminal("all these keys of %q will be removed", t.name.Name); err != nil {
		return err
	}
	_, err := t.do(ctx, object.NewOp().IfExists().ClearKeys(k.space))
	return err
}
