// Package config reads the settings of policies from JSON.
package config

import "github.com/lastgood-go/lastgood/internal/configfile"

// A Config holds the settings of many named policies.
type Config configfile.Live
