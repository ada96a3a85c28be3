;; A gateway plugin that turns ASCII letters to upper case, and refuses an empty payload.
;; Any language that compiles to WebAssembly can give the same exports.
(module
  (import "csf" "fail" (func $fail (param i32 i32)))
  (memory (export "memory") 1)
  (data (i32.const 0) "the payload is empty")

  ;; Each call gets a new instance, so the payload can always start on the second page.
  (func (export "alloc") (param $length i32) (result i32)
    (drop (memory.grow (i32.add (i32.shr_u (local.get $length) (i32.const 16)) (i32.const 1))))
    (i32.const 65536))

  (func (export "execute") (param $start i32) (param $length i32) (result i64)
    (local $at i32)
    (if (i32.eqz (local.get $length)) (then (call $fail (i32.const 0) (i32.const 20))))
    (local.set $at (i32.add (local.get $start) (local.get $length)))
    (loop $letters
      (local.set $at (i32.sub (local.get $at) (i32.const 1)))
      (if (i32.lt_u (i32.sub (i32.load8_u (local.get $at)) (i32.const 97)) (i32.const 26))
        (then (i32.store8 (local.get $at) (i32.sub (i32.load8_u (local.get $at)) (i32.const 32)))))
      (br_if $letters (i32.gt_u (local.get $at) (local.get $start))))
    ;; Where the result starts, in the upper half, and its length.
    (i64.or (i64.shl (i64.extend_i32_u (local.get $start)) (i64.const 32)) (i64.extend_i32_u (local.get $length)))))
