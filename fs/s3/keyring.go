package s3

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
)

const (
	keysTimeout = 5 * time.Second
	// keysPause spaces the questions that strangers, with unknown keys, can make a gateway put to the monitors.
	keysPause = 100 * time.Millisecond
)

// keyring has the S3 keys. It asks the monitors again whenever their last answer is older than its lease, which a
// removal waits out. While they do not answer it keeps the keys that it has, as files stay usable without a quorum.
type keyring struct {
	source KeySource
	logger *slog.Logger
	wake   chan struct{}
	latest atomic.Pointer[keyList]
}

type keyList struct {
	keys map[string]monclient.S3Secret
	// asked is when the last question was put, and err its failure.
	asked      time.Time
	err        error
	superseded chan struct{}
}

func newKeyring(source KeySource, logger *slog.Logger) *keyring {
	k := &keyring{source: source, logger: logger, wake: make(chan struct{}, 1)}
	k.latest.Store(&keyList{superseded: make(chan struct{})})
	return k
}

func (k *keyring) run(ctx context.Context) {
	for ctx.Err() == nil {
		if k.latest.Load().err == nil {
			select {
			case <-k.wake:
			case <-ctx.Done():
				return
			}
		}
		k.refresh(ctx)
		select {
		case <-time.After(keysPause):
		case <-ctx.Done():
		}
	}
}

func (k *keyring) refresh(ctx context.Context) {
	limited, cancel := context.WithTimeout(ctx, keysTimeout)
	defer cancel()
	last := k.latest.Load()
	next := &keyList{keys: make(map[string]monclient.S3Secret), asked: time.Now(), superseded: make(chan struct{})}
	secrets, err := k.source.S3Secrets(limited)
	for _, secret := range secrets {
		next.keys[secret.ID] = secret
	}
	if next.err = err; err != nil && !errors.Is(err, auth.ErrRevoked) && !errors.Is(err, monclient.ErrDenied) {
		next.keys = last.keys
	}
	if err != nil && last.err == nil && ctx.Err() == nil {
		k.logger.Warn("cannot learn of new or removed S3 keys", "error", err)
	}
	k.latest.Store(next)
	close(last.superseded)
}

func (k *keyring) find(ctx context.Context, accessKey string) (monclient.S3Secret, error) {
	for arrived := time.Now(); ; {
		list := k.latest.Load()
		key, known := list.keys[accessKey]
		switch age := arrived.Sub(list.asked); {
		case known && (age < monclient.S3KeyLease || list.err != nil):
			if age > monclient.S3KeyLease/2 {
				k.ask()
			}
			return key, nil
		case list.err != nil:
			return key, unavailable.because("The gateway cannot get the keys from the monitors; its log says why.")
		case age <= 0:
			return key, invalidAccessKey.because("There is no such access key; `shoal s3 key ls` lists them.")
		}
		k.ask()
		select {
		case <-list.superseded:
		case <-ctx.Done():
			return key, ctx.Err()
		}
	}
}

func (k *keyring) ask() {
	select {
	case k.wake <- struct{}{}:
	default:
	}
}
