// Reads what packing.py wrote.

async function inflate(base64) {
  const characters = atob(base64);
  const bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  const stream = new DecompressionStream("deflate");
  const writer = stream.writable.getWriter();
  writer.write(bytes);
  writer.close();
  return new Uint8Array(await new Response(stream.readable).arrayBuffer());
}

async function unpackIntegers({ count, planes }) {
  const bytes = await inflate(planes);
  const values = new Int32Array(count);
  for (let start = 0, shift = 0; start < bytes.length; start += count, shift += 8) {
    for (let i = 0; i < count; i++) values[i] |= bytes[start + i] << shift;
  }
  for (let i = 0; i < count; i++) values[i] = (values[i] >>> 1) ^ -(values[i] & 1);
  return values;
}

// The same structure, with every packed array and list replaced by its contents.
async function unpack(data) {
  if (data === null || typeof data !== "object") return data;
  if ("planes" in data) return unpackIntegers(data);
  if ("json" in data) return JSON.parse(new TextDecoder().decode(await inflate(data.json)));
  const contents = Array.isArray(data) ? [] : {};
  for (const [key, value] of Object.entries(data)) {
    contents[key] = typeof value === "object" ? await unpack(value) : value;
  }
  return contents;
}

// Where each of several runs starts, given their lengths, and where the last ends.
function offsets(lengths) {
  const starts = new Int32Array(lengths.length + 1);
  for (let i = 0; i < lengths.length; i++) starts[i + 1] = starts[i] + lengths[i];
  return starts;
}
