; The one handler through which XLA's FFI calls every compiled program.
;
; The structs follow `xla/ffi/api/c_api.h`, which only ever appends fields. A call has three int64
; attributes, which XLA sorts by name: `key`, `member_count` and `worker_count`.

%Operands = type { i64, ptr, i64, ptr, ptr }            ; size at 2, buffers at 4
%Attributes = type { i64, ptr, i64, ptr, ptr, ptr }     ; values at 5
%CallFrame = type { i64, ptr, ptr, ptr, i32, %Operands, %Operands, %Attributes }
%Buffer = type { i64, ptr, i32, ptr }                   ; data at 3
%Scalar = type { i32, ptr }
%Extension = type { i64, i32, ptr, ptr }                ; type at 1, metadata at 3
%Version = type { i64, ptr, i32, i32 }
%Metadata = type { i64, %Version }
%Api = type { i64, ptr, %Version, ptr, [12 x ptr] }     ; Error_Create first, ThreadPool_Schedule last
%ErrorArguments = type { i64, ptr, ptr, i32 }
%ScheduleArguments = type { i64, ptr, ptr, ptr, ptr }

%Program = type { i64, ptr, ptr }                       ; key, run_member, the next program
; A task may start after the call has returned, so a job is on the heap and counts its references.
; Its fields: references, next worker, next member, finished members, failures, member count,
; run_member, and the pointers that this takes.
%Job = type { i64, i64, i64, i64, i64, i64, ptr, [0 x ptr] }

@programs = global ptr null
@unknown_key = private constant [65 x i8] c"ctoa: this solve was compiled in another process. Trace it anew.\00"
@out_of_bounds = private constant [51 x i8] c"ctoa: compiled code accessed memory out of bounds.\00"

declare ptr @calloc(i64, i64)
declare void @free(ptr)

define ptr @handle_call(ptr %frame) nounwind {
entry:
  %extension.field = getelementptr %CallFrame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension.field
  %has_extension = icmp ne ptr %extension, null
  br i1 %has_extension, label %check_extension, label %begin_search
check_extension:
  %type.field = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %type = load i32, ptr %type.field
  %is_metadata_query = icmp eq i32 %type, 1
  br i1 %is_metadata_query, label %report_version, label %begin_search
report_version:
  %metadata.field = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata.field
  %version.field = getelementptr %Metadata, ptr %metadata, i32 0, i32 1, i32 2
  store [2 x i32] [i32 0, i32 6], ptr %version.field
  ret ptr null
begin_search:
  %key = call i64 @get_attribute(ptr %frame, i64 0)
  %first = load atomic ptr, ptr @programs acquire, align 8
  br label %search
search:
  %program = phi ptr [%first, %begin_search], [%next, %compare]
  %is_end = icmp eq ptr %program, null
  br i1 %is_end, label %unknown, label %compare
compare:
  %fields = load %Program, ptr %program
  %own_key = extractvalue %Program %fields, 0
  %next = extractvalue %Program %fields, 2
  %is_found = icmp eq i64 %own_key, %key
  br i1 %is_found, label %found, label %search
unknown:
  %unknown.error = call ptr @create_error(ptr %frame, ptr @unknown_key)
  ret ptr %unknown.error
found:
  %run_member = extractvalue %Program %fields, 1
  %failures = call i64 @run_job(ptr %frame, ptr %run_member)
  %has_failed = icmp ne i64 %failures, 0
  br i1 %has_failed, label %failed, label %succeeded
failed:
  %failed.error = call ptr @create_error(ptr %frame, ptr @out_of_bounds)
  ret ptr %failed.error
succeeded:
  ret ptr null
}

; Callers hold one lock.
define void @add_program(i64 %key, ptr %run_member) nounwind {
  %program = call ptr @calloc(i64 1, i64 24)
  %next = load ptr, ptr @programs
  %with_key = insertvalue %Program poison, i64 %key, 0
  %with_code = insertvalue %Program %with_key, ptr %run_member, 1
  %fields = insertvalue %Program %with_code, ptr %next, 2
  store %Program %fields, ptr %program
  store atomic ptr %program, ptr @programs release, align 8
  ret void
}

; The calling thread works too, and then waits only for members that have begun. So it cannot deadlock.
define private i64 @run_job(ptr %frame, ptr %run_member) nounwind {
entry:
  %member_count = call i64 @get_attribute(ptr %frame, i64 1)
  %worker_count = call i64 @get_attribute(ptr %frame, i64 2)
  %arguments.field = getelementptr %CallFrame, ptr %frame, i32 0, i32 5
  %results.field = getelementptr %CallFrame, ptr %frame, i32 0, i32 6
  %arguments = load %Operands, ptr %arguments.field
  %results = load %Operands, ptr %results.field
  %argument_count = extractvalue %Operands %arguments, 2
  %result_count = extractvalue %Operands %results, 2
  %pointer_count = add i64 %argument_count, %result_count
  %word_count = add i64 %pointer_count, 7
  %job = call ptr @calloc(i64 %word_count, i64 8)
  store i64 1, ptr %job
  %member_count.field = getelementptr %Job, ptr %job, i32 0, i32 5
  store i64 %member_count, ptr %member_count.field
  %run_member.field = getelementptr %Job, ptr %job, i32 0, i32 6
  store ptr %run_member, ptr %run_member.field
  %inputs = getelementptr %Job, ptr %job, i32 0, i32 7
  %outputs = getelementptr ptr, ptr %inputs, i64 %argument_count
  call void @copy_pointers(%Operands %arguments, ptr %inputs)
  call void @copy_pointers(%Operands %results, ptr %outputs)
  br label %hire
hire:
  %workers = phi i64 [1, %entry], [%more_workers, %schedule]
  %needs_more = icmp ult i64 %workers, %worker_count
  br i1 %needs_more, label %schedule, label %take_part
schedule:
  call void @schedule_task(ptr %frame, ptr %job)
  %more_workers = add i64 %workers, 1
  br label %hire
take_part:
  call void @run_members(ptr %job)
  %finished.field = getelementptr %Job, ptr %job, i32 0, i32 3
  br label %wait
wait:
  %finished = load atomic i64, ptr %finished.field acquire, align 8
  %is_done = icmp eq i64 %finished, %member_count
  br i1 %is_done, label %done, label %wait
done:
  %failures.field = getelementptr %Job, ptr %job, i32 0, i32 4
  %failures = load i64, ptr %failures.field
  call void @release_job(ptr %job)
  ret i64 %failures
}

define private void @run_members(ptr %job) nounwind {
entry:
  %next_worker = getelementptr %Job, ptr %job, i32 0, i32 1
  %next_member = getelementptr %Job, ptr %job, i32 0, i32 2
  %finished = getelementptr %Job, ptr %job, i32 0, i32 3
  %failures = getelementptr %Job, ptr %job, i32 0, i32 4
  %member_count.field = getelementptr %Job, ptr %job, i32 0, i32 5
  %run_member.field = getelementptr %Job, ptr %job, i32 0, i32 6
  %pointers = getelementptr %Job, ptr %job, i32 0, i32 7
  %member_count = load i64, ptr %member_count.field
  %run_member = load ptr, ptr %run_member.field
  %worker = atomicrmw add ptr %next_worker, i64 1 monotonic
  br label %claim
claim:
  %own_count = phi i64 [0, %entry], [%more, %run]
  %own_failures = phi i64 [0, %entry], [%more_failures, %run]
  %member = atomicrmw add ptr %next_member, i64 1 monotonic
  %exists = icmp ult i64 %member, %member_count
  br i1 %exists, label %run, label %report
run:
  %failure = call i64 %run_member(ptr %pointers, i64 %member, i64 %worker)
  %more = add i64 %own_count, 1
  %more_failures = add i64 %own_failures, %failure
  br label %claim
report:
  atomicrmw add ptr %failures, i64 %own_failures monotonic
  atomicrmw add ptr %finished, i64 %own_count release
  ret void
}

define private void @run_task(ptr %job) nounwind {
  call void @run_members(ptr %job)
  call void @release_job(ptr %job)
  ret void
}

; Where XLA has no thread pool, this fails, and the calling thread runs every member.
define private void @schedule_task(ptr %frame, ptr %job) nounwind {
entry:
  %arguments = alloca %ScheduleArguments
  %context.field = getelementptr %CallFrame, ptr %frame, i32 0, i32 3
  %context = load ptr, ptr %context.field
  %with_context = insertvalue %ScheduleArguments { i64 40, ptr null, ptr null, ptr @run_task, ptr null }, ptr %context, 2
  %with_job = insertvalue %ScheduleArguments %with_context, ptr %job, 4
  store %ScheduleArguments %with_job, ptr %arguments
  atomicrmw add ptr %job, i64 1 monotonic
  %schedule = call ptr @get_function(ptr %frame, i64 11)
  %error = call ptr %schedule(ptr %arguments)
  %has_failed = icmp ne ptr %error, null
  br i1 %has_failed, label %failed, label %done
failed:
  %error.field = getelementptr %ScheduleArguments, ptr %arguments, i32 0, i32 2
  store ptr %error, ptr %error.field
  store i64 24, ptr %arguments
  %destroy_error = call ptr @get_function(ptr %frame, i64 2)
  call void %destroy_error(ptr %arguments)
  call void @release_job(ptr %job)
  br label %done
done:
  ret void
}

define private void @release_job(ptr %job) nounwind {
  %references = atomicrmw sub ptr %job, i64 1 acq_rel
  %is_last = icmp eq i64 %references, 1
  %unused = select i1 %is_last, ptr %job, ptr null
  call void @free(ptr %unused)
  ret void
}

; There is at least one.
define private void @copy_pointers(%Operands %operands, ptr %pointers) nounwind {
entry:
  %count = extractvalue %Operands %operands, 2
  %buffers = extractvalue %Operands %operands, 4
  br label %copy
copy:
  %index = phi i64 [0, %entry], [%next, %copy]
  %buffer.field = getelementptr ptr, ptr %buffers, i64 %index
  %buffer = load ptr, ptr %buffer.field
  %data.field = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %data.field
  %pointer.field = getelementptr ptr, ptr %pointers, i64 %index
  store ptr %data, ptr %pointer.field
  %next = add i64 %index, 1
  %has_more = icmp ult i64 %next, %count
  br i1 %has_more, label %copy, label %done
done:
  ret void
}

define private i64 @get_attribute(ptr %frame, i64 %index) nounwind {
  %scalars.field = getelementptr %CallFrame, ptr %frame, i32 0, i32 7, i32 5
  %scalars = load ptr, ptr %scalars.field
  %scalar.field = getelementptr ptr, ptr %scalars, i64 %index
  %scalar = load ptr, ptr %scalar.field
  %address.field = getelementptr %Scalar, ptr %scalar, i32 0, i32 1
  %address = load ptr, ptr %address.field
  %value = load i64, ptr %address
  ret i64 %value
}

define private ptr @get_function(ptr %frame, i64 %index) nounwind {
  %api.field = getelementptr %CallFrame, ptr %frame, i32 0, i32 2
  %api = load ptr, ptr %api.field
  %function.field = getelementptr %Api, ptr %api, i32 0, i32 4, i64 %index
  %function = load ptr, ptr %function.field
  ret ptr %function
}

define private ptr @create_error(ptr %frame, ptr %message) nounwind {
  %arguments = alloca %ErrorArguments
  %fields = insertvalue %ErrorArguments { i64 28, ptr null, ptr null, i32 13 }, ptr %message, 2
  store %ErrorArguments %fields, ptr %arguments
  %create = call ptr @get_function(ptr %frame, i64 0)
  %error = call ptr %create(ptr %arguments)
  ret ptr %error
}
