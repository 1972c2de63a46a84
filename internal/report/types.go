package report

import (
	"errors"
	"fmt"
	"reflect"

	"go.uber.org/zap"
)

// other is OpenTelemetry's name for an error that has no telling type.
const other = "_OTHER"

// TypeOf logs only the type of what a loader, codec or hook produced, whose
// text may quote a value or a credential.
func TypeOf(key string, value any) zap.Field {
	if err, ok := value.(error); ok {
		return zap.String(key, TypeName(err))
	}
	return zap.String(key, fmt.Sprintf("%T", value))
}

// TypeName names the outermost type in err's tree that says anything. Those of
// packages errors and fmt only carry text and other errors.
func TypeName(err error) string {
	if err == nil {
		return other
	}
	t := reflect.TypeOf(err)
	if t.Kind() != reflect.Pointer || t.Elem().PkgPath() != "errors" && t.Elem().PkgPath() != "fmt" {
		return t.String()
	}
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		for _, inner := range joined.Unwrap() {
			if name := TypeName(inner); name != other {
				return name
			}
		}
	}
	return TypeName(errors.Unwrap(err))
}
