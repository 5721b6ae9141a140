package pg

import (
	"strings"
	"testing"
)

func TestANewerDialectIsRefused(t *testing.T) {
	message := Message{Dialect: dialect + 1, Body: &body{Question: &question{Withdraw: true}}}
	if err := message.Check(0); err == nil || !strings.Contains(err.Error(), "another release of Shoal") {
		t.Errorf("got %v", err)
	}
}
