import type { Value } from '../driver.js';

const SLAB_BYTES = 16_384;

const codeOf = (letter: string): number => letter.charCodeAt(0);
const [QUERY, PARSE, BIND, DESCRIBE, EXECUTE, CLOSE, SYNC, PORTAL] = [...'QPBDECSP'].map(codeOf);
const STATEMENT = codeOf('S');

/**
 * Lays the protocol's messages end to end, so that a request or a batch is one write. Bytes that have been taken are
 * never written over, as the socket may still hold them.
 */
export class Messages {
  private buffer = Buffer.allocUnsafe(0);
  /** Of the bytes that have not been taken yet. */
  private start = 0;
  private end = 0;
  /** Where the length of the open message goes, counted from `start`. */
  private lengthAt = 0;

  query(text: string): void {
    this.open(QUERY!);
    this.name(text);
    this.seal();
  }

  parse(name: string, text: string, types?: ArrayLike<number>): void {
    const count = types?.length ?? 0;
    this.open(PARSE!);
    this.name(name);
    this.name(text);
    this.int16(count);
    for (let index = 0; index < count; index++) this.int32(types![index]!);
    this.seal();
  }

  bind(name: string, values: readonly Value[], isBinary: boolean): void {
    this.open(BIND!);
    this.byte(0);
    this.name(name);
    this.int16(values.length);
    for (const value of values) this.int16(value === null || typeof value === 'string' ? 0 : 1);
    this.int16(values.length);
    for (const value of values) {
      this.int32(-1);
      if (value === null) continue;
      const length = typeof value === 'string' ? this.text(value) : this.bytes(value);
      this.int32At(this.end - length - 4, length);
    }
    this.int16(1);
    this.int16(isBinary ? 1 : 0);
    this.seal();
  }

  describePortal(): void {
    this.about(DESCRIBE!, PORTAL!, '');
  }

  describeStatement(name: string): void {
    this.about(DESCRIBE!, STATEMENT, name);
  }

  closeStatement(name: string): void {
    this.about(CLOSE!, STATEMENT, name);
  }

  execute(): void {
    this.open(EXECUTE!);
    this.byte(0);
    this.int32(0);
    this.seal();
  }

  sync(): void {
    this.open(SYNC!);
    this.seal();
  }

  /** All that was laid since the last call, if anything. */
  take(): Buffer | undefined {
    if (this.end === this.start) return undefined;
    const bytes = this.buffer.subarray(this.start, this.end);
    this.start = this.end;
    // An idle connection must not keep a large request alive.
    if (this.buffer.length > SLAB_BYTES) this.move(0);
    return bytes;
  }

  private about(code: number, kind: number, name: string): void {
    this.open(code);
    this.byte(kind);
    this.name(name);
    this.seal();
  }

  private open(code: number): void {
    this.byte(code);
    this.lengthAt = this.end - this.start;
    this.int32(0);
  }

  private seal(): void {
    const at = this.start + this.lengthAt;
    this.int32At(at, this.end - at);
  }

  private reserve(bytes: number): void {
    if (this.end + bytes > this.buffer.length) this.move(bytes);
  }

  private move(room: number): void {
    const laid = this.end - this.start;
    const buffer = Buffer.allocUnsafeSlow(Math.max(SLAB_BYTES, 2 * laid + room));
    this.buffer.copy(buffer, 0, this.start, this.end);
    this.buffer = buffer;
    this.start = 0;
    this.end = laid;
  }

  private byte(value: number): void {
    this.reserve(1);
    this.buffer[this.end++] = value;
  }

  private int16(value: number): void {
    this.reserve(2);
    this.buffer[this.end++] = value >>> 8;
    this.buffer[this.end++] = value;
  }

  private int32(value: number): void {
    this.reserve(4);
    this.int32At(this.end, value);
    this.end += 4;
  }

  private int32At(at: number, value: number): void {
    const { buffer } = this;
    buffer[at] = value >>> 24;
    buffer[at + 1] = value >>> 16;
    buffer[at + 2] = value >>> 8;
    buffer[at + 3] = value;
  }

  private name(text: string): void {
    if (text !== '') this.text(text);
    this.byte(0);
  }

  private bytes(value: Buffer): number {
    this.reserve(value.length);
    this.buffer.set(value, this.end);
    this.end += value.length;
    return value.length;
  }

  /** Gives how many bytes the text took. */
  private text(text: string): number {
    // A character takes three bytes at most.
    this.reserve(3 * text.length < SLAB_BYTES / 4 ? 3 * text.length : Buffer.byteLength(text));
    const length = this.buffer.write(text, this.end);
    this.end += length;
    return length;
  }
}
