package transport

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"slices"

	"shoal/cluster/auth"
)

// A joiner has a token and no certificate. It names auth.JoinProtocol in the handshake, and gets one
// exchange: a request and an answer, each framed and limited as a greeting is. It never becomes a Conn.

// AskToJoin sends a request to the Config.Joins of a monitor that the token vouches for.
func AskToJoin(ctx context.Context, address string, token *auth.Token, request, answer any) error {
	err := secureDial(ctx, address, token.ClientConfig(), func(l *link) error {
		defer l.socket.Close()
		if err := l.send(request); err != nil {
			return err
		}
		return l.receive(answer)
	})
	if err != nil {
		return fmt.Errorf("join at %s: %w", address, err)
	}
	return nil
}

// serverConfig asks everyone but a joiner for a certificate.
func (l *Listener) serverConfig() *tls.Config {
	config := l.config.Credential.ServerConfig()
	if l.config.Joins != nil {
		config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			if slices.Contains(hello.SupportedProtos, auth.JoinProtocol) {
				return l.config.Credential.JoinConfig(), nil
			}
			return nil, nil
		}
	}
	return config
}

func (l *link) joining() bool {
	return l.secure.ConnectionState().NegotiatedProtocol == auth.JoinProtocol
}

// serveJoiner runs under the handshake's deadline, and counts as a handshake. It ends the connection.
func (l *Listener) serveJoiner(joiner *link) error {
	request, err := joiner.receiveBytes()
	if err == nil {
		err = joiner.send(l.config.Joins(request))
	}
	if err == nil {
		return net.ErrClosed
	}
	return err
}
