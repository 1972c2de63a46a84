package serialize_test

import (
	"testing"

	"github.com/lastgood-go/lastgood/serialize"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/known/typepb"
)

// BenchmarkCodecs puts one record through both structured codecs.
func BenchmarkCodecs(b *testing.B) {
	type record = *descriptorpb.FileDescriptorProto
	value := protodesc.ToFileDescriptorProto(typepb.File_google_protobuf_type_proto)
	for _, codec := range []serialize.Codec[record]{mustDefault[record](b), serialize.JSON[record]()} {
		data, err := codec.Append(nil, value)
		if err != nil {
			b.Fatal(err)
		}
		b.Run(codec.Name()+"/Append", func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				data, _ = codec.Append(data[:0], value)
			}
			b.ReportMetric(float64(len(data)), "bytes")
		})
		b.Run(codec.Name()+"/Decode", func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if _, err := codec.Decode(data); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
