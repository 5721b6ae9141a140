package monclient

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
)

// joinPause is the time between two questions to one monitor.
const joinPause = 100 * time.Millisecond

// JoinRequest is what a joiner sends with transport.AskToJoin.
type JoinRequest struct {
	Secret string `msgpack:"secret"`
	Public []byte `msgpack:"public"`
	Name   string `msgpack:"name"`
}

// JoinAnswer has a certificate or a refusal. With neither, this monitor does not lead.
type JoinAnswer struct {
	Signed   []byte           `msgpack:"signed"`
	Refusal  string           `msgpack:"refusal"`
	Monitors []osdmap.Monitor `msgpack:"monitors"`
}

// Joined is a machine's place in a cluster.
type Joined struct {
	Credential *auth.Credential
	// Name is the one that was wished for, with a number if that was taken.
	Name     string
	Monitors []osdmap.Monitor
}

// Join trades a token for a machine's credential, which it saves at keyPath. The key is made first and kept
// beside that path, so a Join that was cut short can be run again with the same token, though only here.
func Join(ctx context.Context, token *auth.Token, name, keyPath string) (Joined, error) {
	if err := osdmap.CheckKeyName(name); err != nil {
		return Joined{}, err
	}
	pending := keyPath + ".pending"
	var request *auth.Request
	switch earlier, err := auth.LoadCredential(keyPath); {
	case errors.Is(err, fs.ErrNotExist):
		if request, err = auth.ResumeRequest(pending); err != nil {
			return Joined{}, err
		}
	case err != nil:
		return Joined{}, err
	case !token.Covers(earlier):
		return Joined{}, fmt.Errorf("%q holds a credential of another cluster than the token's: choose another directory", keyPath)
	default:
		request = earlier.Request()
	}
	answer, err := askToJoin(ctx, token, JoinRequest{Secret: token.Secret(), Public: request.Public(), Name: name})
	if err != nil {
		return Joined{}, err
	}
	credential, err := request.Complete(answer.Signed)
	if err == nil {
		err = credential.Save(keyPath)
	}
	if err != nil {
		return Joined{}, fmt.Errorf("%w; run the same command again to finish joining", err)
	}
	_ = os.Remove(pending) // It is not read once the credential is there.
	credential, err = auth.LoadCredential(keyPath)
	if err != nil {
		return Joined{}, err
	}
	return Joined{credential, credential.Identity().Name, answer.Monitors}, nil
}

// askToJoin keeps asking every monitor, and those that they name, until the leader answers.
func askToJoin(ctx context.Context, token *auth.Token, request JoinRequest) (JoinAnswer, error) {
	type attempt struct {
		address string
		answer  JoinAnswer
		err     error
	}
	ctx, cancel := context.WithTimeout(ctx, quorumPatience)
	defer cancel()
	attempts, causes := make(chan attempt), map[string]error{}
	ask := func(address string, pause time.Duration) {
		made := attempt{address: address}
		time.Sleep(pause)
		made.err = transport.AskToJoin(ctx, address, token, request, &made.answer)
		select {
		case attempts <- made:
		case <-ctx.Done():
		}
	}
	for addresses := token.Monitors; ; {
		for _, address := range addresses {
			if causes[address] == nil {
				causes[address] = fmt.Errorf("join at %s: %w", address, errSilent)
				go ask(address, 0)
			}
		}
		select {
		case made := <-attempts:
			switch addresses = addressesOf(made.answer.Monitors); {
			case made.err != nil && ctx.Err() == nil:
				causes[made.address] = made.err
			case made.err != nil:
			case made.answer.Refusal != "":
				return JoinAnswer{}, errors.New(made.answer.Refusal)
			case made.answer.Signed != nil:
				return made.answer, nil
			default:
				causes[made.address] = fmt.Errorf("join at %s: it has no leader", made.address)
			}
			go ask(made.address, joinPause)
		case <-ctx.Done():
			var texts []string
			for _, cause := range causes {
				texts = append(texts, cause.Error())
			}
			slices.Sort(texts)
			return JoinAnswer{}, fmt.Errorf("no monitor that leads could be reached (%s): check that the cluster runs and listens on an address "+
				"that this machine can reach, then run the same command again", strings.Join(texts, "; "))
		}
	}
}
