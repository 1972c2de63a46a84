package serialize_test

import (
	"fmt"
	"log"

	"github.com/lastgood-go/lastgood/serialize"
)

func ExampleDefault() {
	type License struct {
		Plan  string
		Seats int
	}
	codec, err := serialize.Default[License]()
	if err != nil {
		log.Fatal(err)
	}
	data, err := codec.Append(nil, License{Plan: "pro", Seats: 5})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(codec.Name(), string(data))
	fmt.Println(codec.Decode(data))
	// Output:
	// json {"Plan":"pro","Seats":5}
	// {pro 5} <nil>
}

func ExampleDefault_unfitType() {
	type Job struct{ Done chan bool }
	_, err := serialize.Default[Job]()
	fmt.Println(err)
	// Output:
	// serialize: JSON cannot carry serialize_test.Job: value.Done (chan bool) is a channel
}
