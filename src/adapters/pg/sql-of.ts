import type pg from 'pg';
import { preparedTexts } from './driver.js';
import { sessionOf } from './session.js';

interface QueryLike {
  text?: unknown;
  name?: string;
  /** A query stream keeps its text here. */
  cursor?: { text?: unknown };
}

/** The SQL that a call is to send, if any. */
export function sqlOfCall(target: object, method: unknown, [config]: readonly unknown[]): unknown {
  if (method !== 'query') return undefined;
  if (typeof config !== 'object' || config === null) return config;
  const { text, name, cursor } = config as QueryLike;
  const isPrepared = name !== undefined && sessionOf(target)?.client === target;
  return text ?? cursor?.text ?? (isPrepared ? preparedTexts(target as pg.Client)[name] : undefined);
}
