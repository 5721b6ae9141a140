package sim

import "regexp"

type snapshot struct{}

var cloneSuffix = regexp.MustCompile(`@\d+`)
