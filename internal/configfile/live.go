// Package configfile reads the JSON settings of policies and keeps running
// policies in step with them.
package configfile

import (
	"errors"

	"github.com/lastgood-go/lastgood/internal/settings"
)

// Live is the last good content of a config file, and the policies that follow it.
type Live struct{}

// Attach applies the settings for the named policy.
func (l *Live) Attach(name string, done <-chan struct{}, prepare func(settings.Patch) (commit func(), problems []settings.Problem)) error {
	commit, problems := prepare(func(*settings.Settings) {})
	var errs []error
	for _, p := range problems {
		errs = append(errs, p)
	}
	if len(errs) == 0 {
		commit()
	}
	return errors.Join(errs...)
}
