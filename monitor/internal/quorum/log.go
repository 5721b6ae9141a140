package quorum

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
)

// repeatAfter is how long one of Raft's messages is held back after it was logged. Raft complains several
// times a second about a monitor that is down.
const repeatAfter = time.Minute

func raftLogger(logger *slog.Logger) hclog.Logger {
	adapter := hclog.NewInterceptLogger(&hclog.LoggerOptions{Output: io.Discard, Level: hclog.Off})
	adapter.RegisterSink(&logSink{logger: logger, logged: map[string]time.Time{}})
	return adapter
}

type logSink struct {
	logger *slog.Logger
	mu     sync.Mutex
	logged map[string]time.Time
}

func (s *logSink) Accept(_ string, severity hclog.Level, message string, args ...any) {
	level := slog.LevelDebug
	if severity >= hclog.Warn && s.due(message) {
		level = slog.LevelWarn
	}
	if !s.logger.Enabled(context.Background(), level) {
		return
	}
	texts := make([]any, len(args))
	for index, arg := range args {
		texts[index] = fmt.Sprint(arg)
	}
	s.logger.Log(context.Background(), level, "raft: "+message, texts...)
}

func (s *logSink) due(message string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if last, seen := s.logged[message]; seen && time.Since(last) < repeatAfter {
		return false
	}
	s.logged[message] = time.Now()
	return true
}
